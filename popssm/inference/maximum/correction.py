"""Taking the measured error off a likelihood, and finding the maximum again.

The error is smoothed by a Gaussian process, which levels off away from where it was measured. If
the maximum then moves far, the error is measured again around it.
"""

from dataclasses import replace

import numpy as np

from popssm.inference.accuracy.verdict import SHIFT
from popssm.inference.maximum.accuracy import Errors, Gauge, approximation
from popssm.inference.maximum.likelihood import Corrected, bells
from popssm.inference.maximum.search import climbed_again
from popssm.language.operations import Array
from popssm.results.accuracy import Accuracy
from popssm.results.maximum import MaximumFit

_ROUNDS = 4
_SMOOTH, _NEAR = 3.0, 0.3  # standard errors: over which the error bends, and a move that is safe
_AMPLITUDES = np.geomspace(0.03, 30, 13)


def corrected(fit: MaximumFit, gauge: Gauge, first: Errors) -> MaximumFit | None:
    """None if the maximum does not settle, or the error is too vague to be taken off."""
    rulers, rounds, last = np.linalg.pinv(fit.maximum.axes).T / _SMOOTH, [first], fit
    while rounds[-1].complete and rounds[-1].vagueness < SHIFT / 2:
        points, errors, variances = (
            np.concatenate([getattr(one, name) for one in rounds])
            for name in ("points", "errors", "variances")
        )
        level, heights = _smoothed(bells(points, points, rulers), errors, variances)
        likelihood = Corrected(gauge.likelihood, rulers, np.column_stack([points, heights]))
        highest = np.argmax(np.concatenate([one.exact for one in rounds]))
        found, top = climbed_again(fit, likelihood, points[highest])
        if not found.details.converged:
            break
        move = (found.maximum.point - last.maximum.point) @ np.linalg.pinv(last.maximum.axes)
        if np.linalg.norm(move, np.inf) < _NEAR:
            name, latest = approximation(fit), rounds[-1]
            reason = f"An error was taken off the {name!r} likelihood. Before, {first.in_words}."
            left = latest.vagueness, latest.vagueness, 0.0, float(latest.variances[0] ** 0.5)
            details = replace(found.details, accuracy=Accuracy("corrected", reason, *left))
            return replace(found, loglik=top + gauge.constant - level, details=details)
        if len(rounds) == _ROUNDS or (again := gauge.around(found)) is None:
            break
        rounds.append(again)
        last = found
    return None


def _smoothed(correlations: Array, errors: Array, variances: Array) -> tuple[float, Array]:
    """A level, and the height of a bell at each point, for the amplitude that fits best."""
    fits = []
    for amplitude in _AMPLITUDES:
        covariance = amplitude**2 * correlations + np.diag(variances + 1e-6)
        even, own = np.linalg.solve(covariance, np.column_stack([np.ones(len(errors)), errors])).T
        level = own.sum() / even.sum()
        weights = own - level * even
        misfit = weights @ errors + np.linalg.slogdet(covariance)[1] + np.log(even.sum())
        fits.append((misfit, float(level), amplitude**2 * weights))
    return min(fits, key=lambda one: one[0])[1:]
