"""Whether a fit can be trusted, in plain words."""

from popssm.engines.protocol import raised_delta
from popssm.errors import warn
from popssm.methods import LATENT
from popssm.results.details import NutsDetails
from popssm.results.maximum import Fitted
from popssm.results.posterior import Posterior
from popssm.steps.choice import choose_method

MAX_RHAT = 1.01
MIN_EFFECTIVE_PER_CHAIN = 100
_FAR_APART = 1.1  # an R-hat that more draws are unlikely to mend
_MANY_DIVERGENCES = 0.005  # a share that shorter steps alone may not mend


def problems(fit: Posterior) -> list[str]:
    """What is wrong with a fit, a sentence or two each, ending with what to try."""
    found: list[str] = []
    remedies: list[str] = []
    nuts = fit.details if isinstance(fit.details, NutsDetails) else NutsDetails()
    if diverged := divergences(fit):
        found.append(
            f"{diverged:,} of {fit.draws:,} draws ({diverged / fit.draws:.2%}) diverged, so "
            "the sampler may have missed part of the posterior."
        )
        current = nuts.adapt_delta or fit.method.adapt_delta
        if (higher := raised_delta(current, 2, most=1)) > current:
            remedies.append(f"adapt_delta={higher}")
    summary = fit.summary if fit.method.chains else None
    doubtful = diverged > _MANY_DIVERGENCES * fit.draws
    if summary is not None:
        rhat, least = summary["rhat"], MIN_EFFECTIVE_PER_CHAIN * fit.chains
        size = summary[["ess_bulk", "ess_tail"]].min(axis=1)
        high, low = int((rhat > MAX_RHAT).sum()), int((size < least).sum())
        if high:
            found.append(
                f"The chains disagree: R-hat is above {MAX_RHAT} for {_quantities(high)}, and "
                f"reaches {rhat.max():.3f} for {rhat.idxmax()}."
            )
        if low:
            found.append(
                f"The effective sample size is below {least} for {_quantities(low)}, and falls "
                f"to {size.min():.0f} for {size.idxmin()}."
            )
        if high or low:
            more = f"draws={max(2 * fit.draws // fit.chains, 1000)}"
            # Warm-up ends by itself when it has settled, and then allowing more changes nothing.
            spent = fit.details.warmup or 1000
            hurried = high and spent > (nuts.warmup_allowed or spent) - 50
            remedies.append(f"{more} and warmup={max(2 * spent, 1000)}" if hurried else more)
        doubtful |= bool(rhat.max() > _FAR_APART)
    if doubtful:
        other = LATENT if fit.method.kalman else choose_method(fit.cycle)[0]
        if fit.cycle.stages and fit.method.stan and other != fit.method:
            remedies.append(f'method="{other.name}"')
        remedies.append("tighter priors on what the data say little about")
    if remedies:
        found.append(f"Try {', or '.join(remedies)}.")
    return [*found, *fit.details.cautions]


def divergences(fit: Posterior) -> int:
    return int(fit.sample_stats["diverging"].sum()) if "diverging" in fit.sample_stats else 0


def doubts(fit: Fitted) -> str:
    """All that a fit's own diagnostics say against it."""
    return " ".join(problems(fit) if isinstance(fit, Posterior) else fit.details.cautions)


def warn_if_unreliable(fit: Posterior) -> Posterior:
    """Give one warning for all of a fit's problems."""
    if found := doubts(fit):
        warn(found)
    return fit


def _quantities(count: int) -> str:
    return "1 quantity" if count == 1 else f"{count:,} quantities"
