"""`MaximumFit`: the plain record behind a `MaximumLikelihood`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from popssm.errors import plural
from popssm.language.operations import Array
from popssm.numeric.problem import Problem
from popssm.results.delta import Delta, Maximum
from popssm.results.details import SearchDetails
from popssm.results.posterior import Posterior


@dataclass(frozen=True, eq=False)
class MaximumFit:
    problem: Problem
    maximum: Maximum
    loglik: float
    n_params: int
    stan_code: str
    details: SearchDetails

    @property
    def aic(self) -> float:
        return 2 * (self.n_params - self.loglik)

    @property
    def estimates(self) -> pd.DataFrame:
        delta = self.delta
        lower, upper = delta.intervals(0.95)
        columns = {"estimate": delta.estimate, "se": delta.se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=pd.Index(delta.labels, name="parameter"))

    @property
    def cov(self) -> pd.DataFrame:
        delta = self.delta
        root, known = np.nan_to_num(delta.root), ~np.isnan(delta.se)
        matrix = np.where(known & known[:, None], root.T @ root, np.nan)
        return pd.DataFrame(matrix, pd.Index(delta.labels, name="parameter"), delta.labels)

    @property
    def values(self) -> dict[str, Array]:
        """The estimates, as one draw."""
        return self.maximum.layout.constrain(self.maximum.point[None])

    @cached_property
    def delta(self) -> Delta:
        return Delta(self.problem, self.maximum, self.details.independent_errors)

    @property
    def yearly(self) -> np.ndarray:
        return np.array(["year" in quantity.coords for quantity in self.delta.quantities])

    @property
    def headline(self) -> str:
        counted = plural(self.n_params, "parameter")
        return f"log-likelihood {self.loglik:,.3f}, {counted}, AIC {self.aic:,.2f}"


Fitted = Posterior | MaximumFit
