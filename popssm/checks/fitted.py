"""What checks and comparisons need to know of a fit."""

from popssm.errors import ModelError
from popssm.inference.accuracy.rules import concern
from popssm.methods import KALMAN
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
    """Whether the Kalman filter made this fit as it stands, or would describe its counts well."""
    if fit.method.kalman and not fit.accuracy._corrected:
        return True
    return choose_method(fit.cycle)[0].kalman and concern(fit.scope(200), KALMAN) is None
