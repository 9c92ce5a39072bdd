"""What checks and comparisons need to know of a Bayesian or a maximum-likelihood fit."""

from typing import Any

from popssm.errors import ModelError
from popssm.inference.small_counts import caution
from popssm.results.diagnostics import problems
from popssm.results.fit import Fit
from popssm.results.maximum import MaximumLikelihood
from popssm.steps.method import choose_method


def require_fitted(fit: Any, title: str = "This fit") -> None:
    if not isinstance(fit, Fit | MaximumLikelihood):
        raise ModelError(
            f"{title} is a {type(fit).__name__}, not a result of model.fit or model.maximize."
        )
    if fit.details.get("prior_only"):
        raise ModelError(
            f"{title} has only the priors, and was not fitted to its data. To check the priors, "
            "use model.check(data)."
        )


def doubts(fit: Fit | MaximumLikelihood) -> str:
    """What a fit's own diagnostics say against it."""
    return " ".join(problems(fit) if isinstance(fit, Fit) else fit.details["cautions"])


def independent_errors(fit: Fit) -> bool:
    return bool(fit.details.get("independent_errors"))


def is_gaussian(fit: Fit) -> bool:
    """Whether the Kalman filter made this fit, or would describe its counts well."""
    if fit.method in ("kalman", "maximum likelihood"):
        return True
    suits = choose_method(fit._problem.cycle, "auto")[0] == "kalman"
    return suits and caution(fit._problem, fit._states) is None
