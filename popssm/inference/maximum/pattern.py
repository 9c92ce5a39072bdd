"""Which entries of a Hessian are not zero, and how to read them all from a few gradients.

Both come from the gradient alone, so they hold for every kind of data. Moving an effect leaves the
slope of another exactly as it was, unless they share a record.
"""

from collections.abc import Callable
from math import isqrt
from typing import Any

import numpy as np
from scipy import sparse

from popssm.language.operations import Array

Slopes = Callable[[Array], Array]  # the gradients after some moves, a row each

_CHUNK = 512
_STRIDE = 0.1


class Pattern:
    """Coordinates of one colour move together, and each entry is read from one such move.

    An entry is read in the column of whichever of its two coordinates has more neighbours. So a
    year effect needs a move of its own, and all the mothers need one between them.
    """

    def __init__(self, linked: Any) -> None:
        self.linked = linked = sparse.csr_array(linked, dtype=bool)
        self.size = linked.shape[0]
        order = np.argsort(-np.diff(linked.indptr), kind="stable")
        ordered = linked[order][:, order]
        lower = sparse.coo_array(sparse.tril(ordered))
        self.colours = coloured(ordered @ lower)[np.argsort(order)]
        self.rows, self.columns = order[lower.row], order[lower.col]

    def moves(self, widths: Array) -> Array:
        """One for each colour."""
        return widths * (self.colours == np.arange(self.colours.max() + 1)[:, None])

    def matrix(self, falls: Array, widths: Array) -> Any:
        """From how far the gradient falls over each of the `moves`."""
        entries = falls[self.colours[self.columns], self.rows] / widths[self.columns]
        entries[self.rows == self.columns] /= 2
        half = sparse.csr_array((entries, (self.rows, self.columns)), (self.size, self.size))
        return half + half.T

    def partners(self, weights: Any, widths: Array) -> Array:
        """For each move m a vector p, such that the sum of m' H p is the trace of `weights` H."""
        rows, columns = self.rows, self.columns
        found = np.zeros((self.colours.max() + 1, self.size))
        both = np.where(rows == columns, 1, 2) * np.ravel(weights[rows, columns])
        found[self.colours[columns], rows] = both / widths[columns]
        return found


def coloured(conflicts: Any) -> np.ndarray:
    """For each row, the first colour that no earlier row in conflict with it has."""
    earlier = sparse.csr_array(sparse.tril(conflicts, -1))
    colours = np.zeros(earlier.shape[0], int)
    for row in np.flatnonzero(np.diff(earlier.indptr)):
        taken = colours[earlier.indices[earlier.indptr[row] : earlier.indptr[row + 1]]]
        colours[row] = np.bincount(taken, minlength=taken.max() + 2).argmin()
    return colours


def find_links(slopes: Slopes, widths: Array, rng: np.random.Generator) -> Any:
    """By group testing: two are linked if each one's slope changes in every test of the other.

    A test moves all the coordinates that have one remainder. The divisors have no common factor,
    so few pairs pass by chance, and reading each entry then shows which did.
    """
    size, places = len(widths), np.arange(len(widths))
    centre, sizes = _STRIDE * widths * rng.standard_normal((2, size))
    still, first = slopes(centre[None]), isqrt(size) // 2 * 2 + 3
    tests = []
    for divisor in (first, first + 1, first + 2, first + 4):
        moved = (slopes(centre + sizes * (places % divisor == x)[None]) for x in range(divisor))
        tests.append(np.vstack([np.packbits(x != still, axis=1) for x in moved]))
    parts = []
    for some in np.array_split(places, -(-size // _CHUNK)):
        passed = np.bitwise_and.reduce([test[some % len(test)] for test in tests])
        row, byte = np.nonzero(passed)
        entry, bit = np.nonzero(np.unpackbits(passed[row, byte][:, None], axis=1))
        pairs = row[entry], 8 * byte[entry] + bit
        parts.append(sparse.csr_array((np.ones(len(bit), bool), pairs), (len(some), size)))
    possible, own = sparse.vstack(parts, "csr"), sparse.identity(size, bool)
    loose = Pattern(possible.multiply(possible.T) + own)
    changed = np.vstack([slopes(centre + x[None]) != still for x in loose.moves(sizes)])
    return (loose.matrix(changed, np.ones(size)) != 0) + own
