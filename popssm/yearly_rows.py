"""The interface to data with any number of rows a year, each of which may read that year's state.

Particle filters and the forward algorithm take the rows as they are. A Kalman filter takes them
only if their totals by year and site say all, or nearly all, that they do of abundance. Series of
those totals then stand in for the rows, and what is left of the likelihood needs no states.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from popssm.language.distribution import Distribution
from popssm.language.expressions import Expr
from popssm.language.operations import Array
from popssm.likelihood import TimeSeries, Yearly

if TYPE_CHECKING:
    from popssm.numeric.problem import Problem
    from popssm.numeric.rows import Rows
    from popssm.numeric.scope import Scope
    from popssm.stan.program import Program

# Some of a likelihood's `points`, by position, and those rows with all that is read there.
Chosen = Callable[["Problem"], tuple[np.ndarray, "Rows"]]


class Cells(NamedTuple):
    """One year's values, `n` of each, as if independent."""

    residual: Array  # (..., cell): each less its mean
    variance: Array
    n: np.ndarray
    site: np.ndarray


class Terms(NamedTuple):
    """A vector of log-likelihoods in Stan, and the declarations that it needs."""

    lines: Sequence[Any]
    value: str


class Present(NamedTuple):
    """The most that any row saw, by (year, 1, site), of a number of animals."""

    number: Expr
    seen: Array
    each_once: bool  # whether so many must have been there, and not merely some


class Remainder(NamedTuple):
    """The part of the likelihood that totals leave out: a log density, times a sign."""

    law: Distribution
    sign: int
    note: str


class Totals(NamedTuple):
    """The data of the stand-ins, as (year, site or 1)."""

    values: Sequence[Array]  # of each, with NaN for blanks
    inputs: dict[Expr, Array]  # that their distributions read
    constant: Array  # of the log-likelihood, beside theirs and the remainder
    rest: Array  # the value of the remainder
    repeats: np.ndarray  # and how often it counts


class YearlyRows(Yearly):
    @property
    @abstractmethod
    def stand_ins(self) -> Sequence[TimeSeries]:
        """For a Kalman filter. There are none if there is a reason."""

    @property
    @abstractmethod
    def why_no_stand_ins(self) -> str | None: ...

    def add_up(self, read: Any) -> bool:
        """Whether its stand-ins suit these data. If not, it is lowered again, by row."""
        return True

    def classes_apart(self) -> Mapping[str, Sequence[Any]]:
        """If it gives shares: the slots of the state that only one class reads, by that class."""
        return {}

    @property
    @abstractmethod
    def remainder(self) -> Remainder | None: ...

    @abstractmethod
    def totals(self, problem: "Problem") -> Totals: ...

    @abstractmethod
    def left_over(self, problem: "Problem", scope: "Scope") -> Array:
        """Its log-likelihood less that of its stand-ins: (draw, year)."""

    @abstractmethod
    def moments(self, problem: "Problem", scope: "Scope") -> Cells:
        """In the scope of one year. They only steer particles, and so may be rough."""

    @abstractmethod
    def present(self, problem: "Problem") -> Iterable[Present]: ...

    @abstractmethod
    def without(self, problem: "Problem", key: tuple[Any, ...]) -> Any:
        """Its data, less one of its `units`."""

    @abstractmethod
    def points(self, problem: "Problem") -> "Rows":
        """Its rows, with like ones pooled within a year."""

    @abstractmethod
    def stan_terms(
        self, program: "Program", stem: str, chosen: Chosen, change: Callable[[Any], Any]
    ) -> Terms:
        """The log-likelihood of some points, with a change to its expressions."""
