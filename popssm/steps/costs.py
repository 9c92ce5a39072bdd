"""What a gradient costs under each method, counted from the model.

The figures are microseconds for each year on the embedded engine, good to a factor of two or so.
Only their ratios matter.
"""

from functools import lru_cache

from popssm.language.compound import simple_parts
from popssm.language.distribution import Distribution
from popssm.language.expressions import ZERO
from popssm.language.trials import Bernoulli
from popssm.methods import KALMAN, LATENT, Method
from popssm.steps.cycle import LifeCycle
from popssm.steps.derivatives import JacobianBlock, jacobian
from popssm.steps.flows import Scatter
from popssm.steps.merge import as_fitted

_USUAL_GRADIENTS = {KALMAN: 30, LATENT: 150}  # for an effective draw


def gradient_cost(cycle: LifeCycle, method: Method) -> float:
    cycle = as_fitted(cycle, method)
    effects = sum(cycle.n_sites if "site" in x.by else 1 for x in cycle.unknowns if "year" in x.by)
    shared = 0.3 + 0.1 * effects
    if not method.kalman:
        laws = [flow.law for flow in cycle.flows if isinstance(flow.law, Distribution)]
        noise = sum(cycle.n_sites if isinstance(x, Scatter) and not x.pooled else 1 for x in laws)
        # A flow's step serves all the sites at once.
        return shared + noise * max(0.2 * cycle.n_sites, 0.8)
    size = filtered_together(cycle)
    if size > len(cycle.surveyed):
        return shared + 10 + 0.003 * size**3
    return shared + cycle.n_sites * (0.3 + 0.2 * size + 0.012 * size**2)


def usual_cost(cycle: LifeCycle, method: Method) -> float:
    """Of an effective draw, before any has been made."""
    return _USUAL_GRADIENTS[method] * gradient_cost(cycle, method)


def filtered_together(cycle: LifeCycle) -> int:
    joint = any(slope.cross != ZERO for slope in slopes(cycle))
    return len(cycle.surveyed) * (cycle.n_sites if joint else 1)


@lru_cache(maxsize=4)
def slopes(cycle: LifeCycle) -> list[JacobianBlock]:
    """Of the next state and of the counts, in the present state."""
    laws = [x for survey in cycle.measured for x in simple_parts(survey.distribution)]
    means = [law.p if isinstance(law, Bernoulli) else law._args[0] for law in laws]
    rows = jacobian([*cycle.step.values(), *means], cycle.step, cycle.sites)
    return [slope for row in rows for slope in row.values()]
