"""What checks and comparisons need to know of a fit."""

from popssm.errors import ModelError
from popssm.inference.small_counts import caution
from popssm.results.maximum import Fitted
from popssm.results.posterior import Posterior
from popssm.steps.choice import choose_method


def require_fitted(fit: Fitted, title: str = "This fit") -> None:
    if fit.details.prior_only:
        raise ModelError(
            f"{title} has only the priors, and was not fitted to its data. To check the priors, "
            "use model.check(data)."
        )


def is_gaussian(fit: Posterior) -> bool:
    """Whether the Kalman filter made this fit, or would describe its counts well."""
    return fit.method.kalman or (
        choose_method(fit.cycle)[0].kalman and caution(fit.problem, fit.states) is None
    )
