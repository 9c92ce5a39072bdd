"""The first particles, which already account for the data that need no states.

Marked animals or broods can pin a rate down far more tightly than its prior does, and then hardly
any draw from the prior would be of use. So a pilot run finds the posterior given those data by
tempering: it raises their likelihood from the power zero to one, with resampling and Metropolis
moves on the way. A t distribution fitted to the result is the importance proposal of every batch.
If that fits poorly, as with many random effects, each batch tempers the rest of the way from it.
Either way the mean weight estimates the evidence of those data.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from popssm.errors import DataError
from popssm.language.operations import Array
from popssm.numeric.particles.moves import Strides, Student, accept
from popssm.numeric.particles.schedule import Schedule
from popssm.numeric.particles.swarm import Swarm, taken
from popssm.numeric.particles.weights import choose, effective_size, normalised
from popssm.numeric.priors import draw_unknowns, log_prior
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.transforms import Layout

_TEMPERED = 2000  # particles, or ten for each unknown if that is more
_GOOD_PROPOSAL = 0.1  # the effective share of its draws
_MOST_MOVES, _MOST_STAGES = 20, 200
_ROWS = 4000  # marked animals take memory for every year and age class

Densities = Callable[[Array], Array]  # (2, point): the log densities at the two ends of a path


def unconstrained_posterior(problem: Problem, layout: Layout, points: Array) -> Array:
    """The log prior of some points, and their log posterior given the data without states."""
    parts = []
    for start in range(0, len(points), _ROWS):
        values, prior = layout.constrain_with_jacobian(points[start : start + _ROWS])
        scope = Scope(problem, values)
        with np.errstate(all="ignore"):
            for unknown in layout.slices:
                prior = prior + log_prior(unknown, scope).sum((1, 2, 3))
            parts.append(np.stack([prior, prior + problem.log_lik_of_rates(scope)]))
    both = np.concatenate(parts, axis=1)
    return np.where(np.isfinite(both), both, -np.inf)


@dataclass(frozen=True)
class InitialParticles:
    """A source of weighted particles for the start of the filter."""

    problem: Problem
    plan: Schedule
    layout: Layout
    proposal: Student | None = None
    tempered: bool = False

    @classmethod
    def adapted(
        cls, problem: Problem, plan: Schedule, rng: np.random.Generator
    ) -> "InitialParticles":
        layout = Layout(problem, plan.informed)
        if not layout.size:
            return cls(problem, plan, layout)
        count = max(_TEMPERED, 10 * layout.size)
        with np.errstate(all="ignore"):
            points = layout.unconstrain(draw_unknowns(problem, rng, count, None, plan.informed))
        # The pilot only finds a proposal, so draws that overflowed may simply be pulled in.
        points = np.nan_to_num(points, posinf=30, neginf=-30)
        points, _ = _temper(lambda x: unconstrained_posterior(problem, layout, x), points, rng)
        source = cls(problem, plan, layout, Student.fitted(points))
        trial = source._informed(2 * count, rng)[1]
        poor = effective_size(normalised(trial)[0]) < _GOOD_PROPOSAL * len(trial)
        return cls(problem, plan, layout, source.proposal, bool(poor))

    def swarm(self, count: int, rng: np.random.Generator) -> Swarm:
        values, log_weights, families = self._informed(count, rng)
        rest = [unknown for unknown in self.plan.held if unknown not in self.plan.informed]
        with np.errstate(all="ignore"):
            values = draw_unknowns(self.problem, rng, count, values, rest)
        held = {name: value[None] for name, value in values.items()}
        swarm = Swarm(self.problem, self.plan, held, log_weights[None])
        swarm.ancestors = families
        return swarm

    def _informed(
        self, count: int, rng: np.random.Generator
    ) -> tuple[dict[str, Array], Array, np.ndarray]:
        """Values, log weights, and a number that copies of one draw share."""
        proposal, rows = self.proposal, np.arange(count)
        if proposal is None:
            fixed = {u.name: np.zeros((1, *self.problem.shape(u))) for u in self.plan.informed}
            constant = self.problem.log_lik_of_rates(Scope(self.problem, fixed))
            return taken(fixed, 0 * rows), np.broadcast_to(constant, count), rows

        def ends(points: Array) -> Array:
            target = unconstrained_posterior(self.problem, self.layout, points)[1]
            return np.stack([proposal.log_density(points), target])

        if not self.tempered:
            points = proposal.sample(rng, count)
            return self.layout.constrain(points), np.diff(ends(points), axis=0)[0], rows
        distinct = max(_TEMPERED, 10 * self.layout.size, count // 12)
        points, log_evidence = _temper(ends, proposal.sample(rng, distinct), rng, proposal)
        rows = choose(rng, np.full(distinct, 1 / distinct), count)
        return taken(self.layout.constrain(points), rows), np.full(count, log_evidence), rows


def _temper(
    ends: Densities, points: Array, rng: np.random.Generator, shape: Student | None = None
) -> tuple[Array, float]:
    """Carry points from one density to another, and estimate the log ratio of their masses.

    Moves take the `shape` given, or else that of the points. A shape that does not depend on the
    points leaves the estimate free of the bias that adaptation brings.
    """
    logs, power, log_ratio = ends(points), 0.0, 0.0
    for stage in range(_MOST_STAGES + 1):
        with np.errstate(invalid="ignore"):
            gap = np.where(np.isfinite(logs).all(0), logs[1] - logs[0], -np.inf)
        if np.isinf(gap).all():
            raise DataError(
                "No draw from the priors gives the marked animals and the other data on rates any "
                "chance. Check that every probability stays between 0 and 1."
            )
        rise = _rise(gap, 1 - power) if stage < _MOST_STAGES else 1 - power
        weights, gained = normalised(rise * gap)
        done, power, log_ratio = rise == 1 - power, power + rise, log_ratio + float(gained)
        kept = choose(rng, weights, len(points))
        points, logs = points[kept], logs[:, kept]
        _move(ends, points, logs, power, shape or Student.fitted(points), rng)
        if done:
            break
    return points, log_ratio


def _rise(gap: Array, most: float) -> float:
    """The step in power that leaves half of the possible points effective."""
    gap = gap[np.isfinite(gap)]

    def surplus(log_rise: float) -> float:
        return float(effective_size(normalised(np.exp(log_rise) * gap)[0]) - len(gap) / 2)

    if surplus(np.log(most)) >= 0:
        return most
    if surplus(-690) <= 0:
        return 1e-300
    return float(np.exp(optimize.brentq(surplus, -690, np.log(most))))


def _move(
    ends: Densities,
    points: Array,
    logs: Array,
    power: float,
    shape: Student,
    rng: np.random.Generator,
) -> None:
    """Metropolis steps, in place, until the points have about forgotten where they were."""

    def level(x: Array, at_ends: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return at_ends[0] + power * (at_ends[1] - at_ends[0]) - shape.log_density(x)

    tuning, travelled, current = Strides(), 0.0, level(points, logs)
    for _ in range(_MOST_MOVES):
        strides = tuning.draw(rng, len(points))
        proposed = shape.step(rng, points, strides)
        new_logs = ends(proposed)
        new = level(proposed, new_logs)
        moved = accept(rng, new, current)
        points[moved], current[moved] = proposed[moved], new[moved]
        logs[:, moved] = new_logs[:, moved]
        tuning.learn(strides, moved)
        travelled += float(np.mean(moved * strides**2))
        if travelled > 1.5:
            return
