"""`MaximumLikelihood`: what `Model.maximize` returns."""

from collections.abc import Sequence

import pandas as pd

from popssm.fit import Result
from popssm.inference.maximum.profile import profile
from popssm.results.maximum import MaximumFit


class MaximumLikelihood(Result[MaximumFit]):
    """Maximum-likelihood `estimates`, with their `cov`, `loglik`, `n_params` and `aic`.

    `loglik` has all the constants of the surveys' densities, but not the multinomial coefficients
    of marked animals. `n_params` counts what can be estimated, so a confounded pair counts once.
    """

    @property
    def method(self) -> str:
        """How the states were integrated out: "kalman", "laplace" or "exact"."""
        return self._record.details.method

    @property
    def loglik(self) -> float:
        return self._record.loglik

    @property
    def n_params(self) -> int:
        return self._record.n_params

    @property
    def aic(self) -> float:
        return self._record.aic

    @property
    def estimates(self) -> pd.DataFrame:
        """Parameters and named expressions, with standard errors and 95% intervals."""
        return self._record.estimates

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the rows of `estimates`."""
        return self._record.cov

    def profile(
        self, name: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Profile-likelihood intervals: a row for each number named, or for every parameter.

        They suit skewed likelihoods and estimates on a boundary. `name` is that of a parameter or
        a named expression, or a label such as "phi[1983]".
        """
        return profile(self._record, name, level)
