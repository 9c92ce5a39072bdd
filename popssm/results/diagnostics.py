"""Whether a fit can be trusted, in plain words."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from popssm.errors import PopssmWarning
from popssm.steps.method import choose_method

if TYPE_CHECKING:
    from popssm.results.fit import Fit

MAX_RHAT = 1.01
MIN_EFFECTIVE_PER_CHAIN = 100
_FAR_APART = 1.1  # an R-hat that more draws are unlikely to mend
_MANY_DIVERGENCES = 0.005  # a share that shorter steps alone may not mend


def problems(fit: "Fit") -> list[str]:
    """What is wrong with a fit, a sentence or two each, ending with what to try."""
    found: list[str] = []
    remedies: list[str] = []
    if diverged := divergences(fit):
        found.append(
            f"{diverged:,} of {fit._draws:,} draws ({diverged / fit._draws:.2%}) diverged, so "
            "the sampler may have missed part of the posterior."
        )
        current = fit.details.get("adapt_delta") or 0.8
        if current < 0.999:
            remedies.append(f"adapt_delta={next(x for x in (0.95, 0.99, 0.999) if x > current)}")
    summary = fit._summary if fit._has_chains else None
    doubtful = diverged > _MANY_DIVERGENCES * fit._draws
    if summary is not None:
        rhat, least = summary["rhat"], MIN_EFFECTIVE_PER_CHAIN * fit._chains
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
            more = f"draws={max(2 * fit._draws // fit._chains, 1000)}"
            # Warm-up ends by itself when it has settled, and then allowing more changes nothing.
            spent = fit.details.get("warmup") or 1000
            hurried = high and spent > fit.details.get("warmup_allowed", spent) - 50
            remedies.append(f"{more} and warmup={max(2 * spent, 1000)}" if hurried else more)
        doubtful |= bool(rhat.max() > _FAR_APART)
    if doubtful:
        other = "latent" if fit.method == "kalman" else choose_method(fit.model._cycle, "auto")[0]
        if fit.model.stages and {other, fit.method} == {"kalman", "latent"}:
            remedies.append(f'method="{other}"')
        remedies.append("tighter priors on what the data say little about")
    if remedies:
        found.append(f"Try {', or '.join(remedies)}.")
    return [*found, *fit.details.get("cautions", ())]


def divergences(fit: "Fit") -> int:
    return int(fit._sample_stats["diverging"].sum()) if "diverging" in fit._sample_stats else 0


def warn_if_unreliable(fit: "Fit") -> None:
    """Give one warning for all of a fit's problems, at the user's own line."""
    if found := problems(fit):
        package, frame, level = Path(__file__).parents[1], sys._getframe(), 1
        while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
            frame, level = frame.f_back, level + 1
        warnings.warn(" ".join(found), PopssmWarning, stacklevel=level)


def _quantities(count: int) -> str:
    return "1 quantity" if count == 1 else f"{count:,} quantities"
