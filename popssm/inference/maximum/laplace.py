"""The Laplace approximation, from nothing but Stan's gradients.

The `inner` coordinates u are the effects, and the noise of a latent program. With f the joint log
density, û its mode given the parameters, and H = -f''(û), the log-likelihood is

    f(û) - log det H / 2 + a constant

Its gradient needs third derivatives of f, but only summed over a basis V with V V' = 1 / H. Second
differences of the gradient along that basis give this sum, and their first differences give H.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from popssm.engines import Engine, Settings
from popssm.errors import EngineError, ModelError, listed
from popssm.inference.reach import following
from popssm.inference.stan.reading import declared, read_states, read_values
from popssm.inference.starts import is_usable
from popssm.language.operations import Array
from popssm.numeric.elimination import MOST_DENSE
from popssm.numeric.priors import log_prior
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, States, Values
from popssm.numeric.transforms import Layout, parameter_layout
from popssm.results.delta import Maximum
from popssm.stan.program import Program

# Of the inner coordinates' own widths: for a Hessian, and for third derivatives.
_SHORT, LONG = 1e-6, 1e-2
SETTLED, _ITERATIONS, _REMEMBERED = 1e-8, 150, 60
_MOST_TRIED = 12  # starting points, for one at which there is a mode
_KEPT_NUMBERS = 2e7  # in the bases of earlier modes


@dataclass(frozen=True)
class Mode:
    """The inner mode at one point of the parameters."""

    point: Array
    inner: Array
    basis: Any = None  # V, a column for each direction
    slopes: Array | None = None  # of the mode, (parameter, inner)


class Solved(NamedTuple):
    log_lik: float
    gradient: Array
    mode: Mode


class LaplaceLikelihood:
    def __init__(self, problem: Problem, program: Program, code: str, engine: Engine) -> None:
        self.problem, self.program, self.code = problem, program, code
        self.whole = Layout(problem, program.parameters)
        self.layout = parameter_layout(problem)
        self.outer = self.whole.mask(self.layout.slices)
        self._check_size()
        self.data = program.data(problem, prior_only=False)
        self.engine = engine
        self.density = self.engine.density(code, self.data)
        self._modes: list[Mode] = []
        self._last: Solved | None = None

    def _check_size(self) -> None:
        if (inner := int((~self.outer).sum())) > MOST_DENSE:
            raise ModelError(
                f"The Laplace approximation would integrate out {inner:,} effects and yearly "
                f"flows, and can take {MOST_DENSE:,}. Use model.fit(data)."
            )

    def with_effects(self, maximum: Maximum, point: Array) -> Maximum:
        """Moved to a point, with the mode of the effects there and their spread."""
        if not (count := Layout(self.problem).size - self.layout.size):
            return maximum
        mode = self.mode(point)  # the effects come before the noise of a latent program
        assert mode.slopes is not None
        found = replace(maximum, point=point, **self._spread(mode, count))
        return replace(found, effects=mode.inner[:count], effect_slopes=mode.slopes[:, :count])

    def _spread(self, mode: Mode, count: int) -> dict[str, Any]:
        """That of the first inner coordinates around a mode, as the fields of a `Maximum`."""
        return {"effect_axes": np.linalg.qr(mode.basis[:count].T).R}

    def __call__(self, points: Array) -> tuple[Array, Array]:
        log_lik, gradient = np.full(len(points), -np.inf), np.full(points.shape, np.nan)
        for row, point in enumerate(points):
            if found := self._solve(point):
                log_lik[row], gradient[row] = found[:2]
        jacobian, slope = self._jacobian(points)
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(log_lik), log_lik - jacobian, -np.inf), gradient - slope

    def touched(self, points: Array) -> np.ndarray:
        for start in range(0, min(len(points), _MOST_TRIED), 3):
            log_lik, slopes = self(points[start : start + 3])
            if (solved := np.isfinite(log_lik)).any():
                return np.abs(slopes[solved]).max(0) > 1e-7
        raise self.failure()

    def failure(self) -> EngineError:
        inner = [x.name for x in self.whole.slices if x in self.problem.cycle.unknowns]
        inner = [name for name in inner if name not in {x.name for x in self.layout.slices}]
        what = [listed(inner)] * bool(inner) + ["the states"] * bool(self.program.states)
        return EngineError(
            f"The Laplace approximation found no smooth peak in {' and '.join(what)}, so it cannot "
            "integrate them out. The model may be far from its data, or have a corner there, as "
            "from maximum, minimum or a catch that takes all. Give starts=, or use model.fit(data)."
        )

    def mode(self, point: Array) -> Mode:
        if not (found := self._solve(point)):
            raise self.failure()
        return found.mode

    def screened(self, points: Array, rng: np.random.Generator) -> Array:
        """A quick guide to the log-likelihood, with the states from a filter and no effects."""
        joined = np.array([self._joined(point, 0) for point in points])
        if not self.program.noise:
            return self.density(joined)[0] - self._jacobian(points)[0]
        joined, log_lik = following(self.problem, self.whole, self.program.noise, joined, 32, rng)
        joint = self.density(joined)[0]
        if not np.isfinite(log_lik).any():  # the filter has no traces, so 0 / 0 can lose it
            return joint - self._jacobian(points)[0]
        log_lik = np.where(np.isfinite(joint), log_lik, -np.inf)
        for row in np.argsort(-log_lik)[:_REMEMBERED][::-1]:
            self._remember(Mode(points[row], joined[row, ~self.outer]))
        scope = Scope(self.problem, self.whole.constrain(joined))
        return log_lik + self.problem.log_lik_of_rates(scope)

    def dropped(self, point: Array, of_data: Callable[[Values, States], Array]) -> float:
        """The constant that Stan leaves out, from a draw at which NumPy has every term."""
        start = self._joined(point, self.mode(point).inner)
        inits = [declared(self.program, self.whole, start)]
        still = Settings(chains=1, draws=1, warmup=0, inits=inits, step_size=1e-12, max_treedepth=1)
        draws = self.engine.sample(self.code, self.data, still)
        values = read_values(self.program, self.problem, draws, self.program.parameters)
        total = of_data(values, read_states(self.program, self.problem, draws))[0]
        total += self.whole.constrain_with_jacobian(start[None])[1][0]
        scope = Scope(self.problem, values)
        total += sum(
            log_prior(x, scope).sum() for x in self.whole.slices if x not in self.layout.slices
        )
        inner = int((~self.outer).sum())
        return float(total - draws.stats["lp"].item() + inner * np.log(2 * np.pi) / 2)

    def _jacobian(self, points: Array) -> tuple[Array, Array]:
        size = self.layout.size
        moves = 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        around = (points[:, None] + moves).reshape(-1, size)
        found = self.layout.constrain_with_jacobian(around)[1].reshape(len(points), -1)
        with np.errstate(invalid="ignore"):
            return found[:, 0], np.subtract(*np.split(found[:, 1:], 2, axis=1)) / 2e-5

    def _joined(self, point: Array, inner: Array | float) -> Array:
        joined = np.empty(self.whole.size)
        joined[self.outer], joined[~self.outer] = point, inner
        return joined

    def _remember(self, mode: Mode) -> None:
        self._modes = [mode, *self._modes[: 2 * _REMEMBERED]]
        if (kept := 1 + int(_KEPT_NUMBERS / max(mode.inner.size, 1) ** 2)) < len(self._modes):
            self._modes[kept] = replace(self._modes[kept], basis=None)

    def _solve(self, point: Array) -> Solved | None:
        """From the best of several guesses: those of the nearest points before, and no noise."""
        if self._last and np.array_equal(point, self._last.mode.point):
            return self._last
        near = sorted(self._modes, key=lambda mode: np.abs(mode.point - point).sum())[:2]
        guesses = [mode.inner for mode in near]
        guesses += [m.inner + (point - m.point) @ m.slopes for m in near if m.slopes is not None]
        starts = np.array(
            [self._joined(point, guess) for guess in guesses] + [self._joined(point, 0)]
        )
        log_densities = self.density(starts)[0]
        if not np.isfinite(log_densities.max()):
            return None
        known = next((mode.basis for mode in near if mode.basis is not None), None)
        top = self._ascend(starts[log_densities.argmax()], known)
        if found := self._expand(*top) if top else None:
            self._remember(found.mode)
            self._last = found
        return found

    def _at(self, x: Array, moves: Array) -> Array:
        """The gradients after some moves of the inner coordinates, a row each."""
        points = np.tile(x, (len(moves), 1))
        points[:, ~self.outer] += moves
        return self.density(points)[1]

    def _rebased(self, x: Array, gradient: Array, basis: Array) -> Array | None:
        """A basis in which the Hessian at x is the identity, once made to curve downward."""
        information = (gradient - self._at(x, _SHORT * basis.T))[:, ~self.outer] @ basis / _SHORT
        if not is_usable(information).all():
            return None
        information = (information + information.T) / 2
        try:
            return linalg.solve_triangular(np.linalg.cholesky(information), basis.T, lower=True).T
        except np.linalg.LinAlgError:
            roots, axes = np.linalg.eigh(information)
            return basis @ axes / np.sqrt(np.maximum(np.abs(roots), 1e-3))

    def _ascend(self, x: Array, basis: Array | None) -> tuple[Array, Array] | None:
        """Newton's method, with BFGS updates in place of a new Hessian while they converge well."""
        (level,), (gradient,) = self.density(x[None])
        stale, sizes = basis is None, list[float]()
        basis = np.eye((~self.outer).sum()) if basis is None else basis
        for _ in range(_ITERATIONS):
            if stale and (basis := self._rebased(x, gradient, basis)) is None:
                return None
            whitened = gradient[~self.outer] @ basis
            if (size := float(np.linalg.norm(whitened))) < SETTLED:
                break
            move = self._joined(np.zeros(self.layout.size), basis @ whitened)
            for length in 0.3 ** np.arange(12):
                (new,), (slope,) = self.density((x + length * move)[None])
                if new > level - 1e-13 * abs(level) and is_usable(slope):
                    basis = _updated(basis, length * whitened, (gradient - slope)[~self.outer])
                    x, level, gradient = x + length * move, new, slope
                    break
            else:
                if stale:  # at a corner or a wall, or lost in rounding
                    break
            sizes = [size] if stale else [*sizes, size]
            stale = length < 0.05 or (len(sizes) > 6 and size > 0.3 * sizes[-7])
        if not size < 1e-2:
            return None
        basis = self._rebased(x, gradient, basis)
        return None if basis is None else (x, basis)

    def _expand(self, x: Array, basis: Array) -> Solved | None:
        inner, ((level,), (gradient,)) = ~self.outer, self.density(x[None])
        ahead, behind = (self._at(x, step * basis.T) for step in (LONG, -LONG))
        curvature = (behind - ahead) / (2 * LONG)
        third = (ahead + behind - 2 * gradient).sum(0) / LONG**2
        if not np.isfinite(third).all():
            return None
        sign, log_det = np.linalg.slogdet(curvature[:, inner] @ basis)
        slopes = -(basis @ curvature[:, self.outer]).T
        log_lik = level + np.linalg.slogdet(basis)[1] - log_det / 2
        total = gradient[self.outer] + (third[self.outer] + slopes @ third[inner]) / 2
        mode = Mode(x[self.outer], x[inner], basis, slopes)
        return Solved(float(log_lik), total, mode) if sign > 0 and is_usable(total) else None


def _updated(basis: Array, step: Array, fall: Array) -> Array:
    """The BFGS update of a basis, from a step in its units and the fall of the gradient over it."""
    fall = fall @ basis
    if not (curve := step @ fall) > 1e-3 * (step @ step):
        return basis
    return basis + np.outer(basis @ step, step / np.sqrt(step @ step * curve) - fall / curve)
