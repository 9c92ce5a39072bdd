"""One view of Bayesian and maximum-likelihood fits, for checking and comparing them."""

from typing import Any

from popssm.errors import ModelError
from popssm.inference.small_counts import caution
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.results.diagnostics import problems
from popssm.results.fit import Fit
from popssm.steps.method import choose_method


class Fitted:
    """A maximum-likelihood fit counts as a single draw."""

    def __init__(self, fit: Any, name: Any = None) -> None:
        title = "This fit" if name is None else repr(name)
        if not isinstance(fit, Fit) and not hasattr(fit, "aic"):
            raise ModelError(
                f"{title} is a {type(fit).__name__}, not a result of model.fit or model.maximize."
            )
        self.fit, self.bayesian = fit, isinstance(fit, Fit)
        self.problem: Problem = fit._problem
        self.draws: int = fit._draws if self.bayesian else 1
        self.independent = bool(fit.details.get("independent_errors"))
        if fit.details.get("prior_only"):
            raise ModelError(
                f"{title} has only the priors, and was not fitted to its data. To check the "
                "priors, use model.check(data)."
            )

    def scope(self, most: int | None = None) -> Scope:
        return self.fit._scope(most) if self.bayesian else Scope(self.problem, self.fit._values)

    @property
    def doubts(self) -> str:
        """What its own diagnostics say against it."""
        return " ".join(
            problems(self.fit) if self.bayesian else self.fit.details.get("cautions", ())
        )

    @property
    def gaussian(self) -> bool:
        """Whether the Kalman filter describes this fit's counts well."""
        if not self.bayesian or self.fit.method == "kalman":
            return True
        suits = choose_method(self.problem.cycle, "auto")[0] == "kalman"
        return suits and caution(self.problem, self.fit._states) is None
