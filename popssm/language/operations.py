"""What each operation in an expression computes.

Values are arrays with four axes: draw, year, origin and site. An axis that a value does not
vary along has length one, so that NumPy's broadcasting does the rest. A site-pair matrix uses
the last two axes, and the parts of a simplex lie along the third.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Keeps a share of nothing at zero, and a log of nothing finite.
TINY = 1e-12


def _inv_logit(x: Array) -> Array:
    return 1 / (1 + np.exp(-x))


def _erfc(x: Array) -> Array:
    if np.ndim(x) == 0:  # a constant, which must not wait for SciPy to load
        return np.asarray(math.erfc(x))
    from scipy.special import erfc

    return erfc(x)


ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "negate": np.negative,
    "square": np.square,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "logit": lambda p: np.log(p) - np.log1p(-p),
    "inv_logit": _inv_logit,
    "erfc": _erfc,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "step": lambda x: np.heaviside(x, 1.0),
    "floor": np.floor,
    "share": lambda part, whole: part / np.maximum(whole, TINY),
}

# These see their arguments spread over every site, or every pair of sites.
ACROSS_SITES: dict[str, Callable[..., Array]] = {
    "total": lambda x: x.sum(-1, keepdims=True),
    "origin": lambda x: x.swapaxes(-1, -2),
    "destination": lambda x: x,
    "diagonal": lambda x: x * np.eye(x.shape[-1]),
}
ACROSS_PAIRS: dict[str, Callable[..., Array]] = {
    "row_sums": lambda x: x.sum(-1)[..., None, :],
    "column_sums": lambda x: x.sum(-2, keepdims=True),
    "transpose": lambda x: x.swapaxes(-1, -2),
    "matmul": np.matmul,
}
STACKING: dict[str, Callable[..., Array]] = {
    "by_site": lambda *items: np.concatenate(np.broadcast_arrays(*items), axis=-1),
    "by_origin": lambda *rows: np.concatenate(np.broadcast_arrays(*rows), axis=-2),
}
OPERATIONS = ELEMENTWISE | ACROSS_SITES | ACROSS_PAIRS | STACKING
