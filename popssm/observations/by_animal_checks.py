"""Whole histories against what a model expects of them, one occasion at a time.

Given its past, an animal's next outcome is a multinomial trial. The errors of such trials are
uncorrelated, so they can be summed by anything that was known before them.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from popssm.language.operations import TINY, Array
from popssm.likelihood import Predicted, Replicated
from popssm.numeric.scope import Scope
from popssm.observations.forward import Chances, Scheme, Step, batches, follow, simulated
from popssm.observations.m_array import FATES
from popssm.observations.statistics import binomial_tails, freeman_tukey
from popssm.observations.tracks import Tracks

_GAPS = 5  # first capture, then 1, 2, 3 and more occasions since the last
_MOST_CELLS = 20_000


def met_again(
    tracks: Tracks, designs: Iterable[Chances], rng: np.random.Generator
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The labels of the outcomes open on each occasion, their real counts, and replicates."""
    occasions, parts = len(tracks.years), []
    size = (tracks.dead + 1) * occasions
    for chances in designs:
        counts = np.zeros((size, chances.draws))
        for step in simulated(chances, rng):
            cell = step.outcome.astype(int) * occasions + step.groups.occasion
            counts += _summed(step, cell, _gap(step)[:, None] > 0, counts.shape)
        parts.append(counts.T)
    animal, _, until, outcome = tracks.releases()
    observed = np.bincount(outcome.astype(int) * occasions + until, tracks.n[animal], size)
    codes, labels = tracks.found.codes, {}
    for k in range(1, occasions):
        when = f",occasion {k + 1}" * tracks.found.unequal
        if tracks.found.dead is not None and tracks.found.reported[k - 1]:
            labels[tracks.dead * occasions + k] = f"dead {tracks.years[k - 1]}{when}"
        for code in range(1, tracks.dead) if tracks.found.sampled[k] else ():
            name = f",{codes[code - 1]}" if len(codes) > 1 else ""
            labels[code * occasions + k] = f"seen {tracks.years[k]}{when}{name}"
    cells = list(labels)
    return (
        list(labels.values()),
        observed[cells].astype(int),
        np.vstack(parts)[:, cells].astype(int),
    )


def replicated(
    scheme: Scheme,
    tracks: Tracks,
    design: Tracks,
    years: np.ndarray,
    scope: Scope,
    draws: int,
    rng: np.random.Generator,
    prior: bool,
) -> Replicated:
    groups = min(design.n.sum(), 50 * len(design))  # of a simulation, roughly
    width = int(max(np.prod(_shape(tracks)), groups * len(scheme.survival))) * tracks.dead
    middles = _middles(tracks)
    real, new = (
        [
            _statistics(x, steps(x), middles, prior)
            for x in batches(scheme, own, scope, draws, width)
        ]
        for own, steps in (
            (tracks, lambda x: follow(x, every=True)),
            (design, lambda x: simulated(x, rng, every=True)),
        )
    )
    both = {
        name: np.stack([np.concatenate([x[name].T for x in part]) for part in (real, new)])
        for name in real[0]
    }
    in_year = np.equal.outer(tracks.years, years)
    live, dead = np.moveaxis(both.pop(""), -1, 0)
    met = live @ in_year + dead[..., 1:] @ in_year[:-1]
    looked = tracks.watched("detection") @ in_year | tracks.watched("reporting")[1:] @ in_year[:-1]
    met = np.where(looked, met, np.nan)
    return Replicated(both, "animals met again, by year", years, np.fmax.reduce(met[0]), met[1])


def _statistics(
    chances: Chances, steps: Iterable[Step], middles: dict[str, np.ndarray], prior: bool
) -> dict[str, Array]:
    """By draw; and under no name, the encounters alive and dead on each occasion."""
    tracks, draws, shape = chances.tracks, chances.draws, _shape(chances.tracks)
    counts, expected = np.zeros((2, tracks.dead, int(np.prod(shape)), draws))
    parts: dict[str, Array] = {}  # of the trials: the number met, and the number expected
    waited, releases = np.zeros((2, draws))
    for step in steps:
        assert step.every is not None
        groups, cell, gap = step.groups, _cell(tracks, step), _gap(step)
        for outcome in range(1, tracks.dead + 1):
            happened = (step.outcome == outcome)[:, None]
            counts[outcome - 1] += _summed(step, cell, happened, counts.shape[1:])
            expected[outcome - 1] += _summed(step, cell, step.every[outcome], counts.shape[1:])
        met, chance = (step.outcome > 0) & (gap > 0), step.every[1:].sum(0)
        waited += _total(step, (met * gap)[:, None], draws)
        releases += _total(step, (gap == 1)[:, None], draws)
        trials = {
            name: (own[groups.animal] & (gap > 0), met, chance) for name, own in middles.items()
        }
        if tracks.dead > 2:  # memory shows in returns to the code before last
            back = groups.earlier_code
            chosen = (back > 0) & (back != groups.code)
            returning = step.every[back, np.arange(len(back))]
            trials["returns to the code before last"] = chosen, step.outcome == back, returning
        for name, (chosen, happened, p) in trials.items():
            sums = [_total(step, chosen[:, None] * x, draws) for x in (happened[:, None], p)]
            parts[name] = parts.get(name, 0) + np.stack(sums)
    found = {"Freeman-Tukey": freeman_tukey(*(x.reshape(-1, draws).T for x in (counts, expected)))}
    # (observed or expected, outcome, new or old, gap, occasion, draw), without first captures
    table = np.stack([counts, expected]).reshape(2, tracks.dead, *shape, draws).sum(2)[:, :, :, 1:]
    encounters = table[0].reshape(-1, draws).sum(0)
    if prior:
        found = {"share encountered": encounters / np.maximum(releases, 1)}
    else:
        if len(tracks.cells["detection"]):  # transients, and animals that differ in capture
            parts["newly marked met again"] = table[:, :, 0].sum((1, 2, 3))
            if len(tracks.years) > 3:
                parts["met again after long absence"] = table[:, :, :, 2:].sum((1, 2, 3, 4))
        found |= {name: seen / np.maximum(mean, TINY) for name, (seen, mean) in parts.items()}
    unit = "occasions" if tracks.found.unequal else "years"
    found[f"{unit} to encounter"] = waited / np.maximum(encounters, TINY)
    by_occasion = table[0].sum((1, 2))
    found[""] = np.stack([by_occasion[:-1].sum(0), by_occasion[-1]])
    return {name: np.where(chances.possible, x, np.nan) for name, x in found.items()}


def _middles(tracks: Tracks) -> dict[str, np.ndarray]:
    """For each measurement, the animals in its middle half, where a missing curve would show."""
    found, animals = {}, np.arange(len(tracks))
    at_risk = tracks.end > tracks.first
    for cells in (x for role, x in tracks.cells.items() if role != "initial" and len(x)):
        rows = cells.rows[0]  # which hold the first intervals
        cell = cells.at[animals, tracks.first + at_risk]
        known = at_risk & (cell >= 0) & (cell < len(rows))
        for column, values in rows.columns.items():
            own = column.name not in rows.sheet.computed and rows.sheet.has(column.name)
            if own and len(np.unique(values)) > 3:
                value = np.where(known, values[cell * known], np.nan)
                low, high = np.quantile(value[known].repeat(tracks.n[known]), [0.25, 0.75])
                found[f"met again at middling {column.name}"] = (value >= low) & (value <= high)
    return found


def predicted(label: str, every: Iterable[Chances], years: np.ndarray) -> Iterator[Predicted]:
    """The animals found dead, and of the others those seen alive, given their histories so far."""
    parts = []
    for chances in every:
        tracks = chances.tracks
        # (alive or dead; number, mean, variance or log-likelihood; year; draw)
        sums = np.zeros((2, 4, len(years), chances.draws))
        position = tracks.years - years[0]
        for step in follow(chances, every=True):
            assert step.every is not None
            dead, later = (step.outcome == tracks.dead)[:, None], _gap(step)[:, None] > 0
            dying = step.every[-1]
            spared = np.maximum(step.every[:-1].sum(0), TINY)
            seeing = step.every[1:-1].sum(0) / spared * (later & ~dead)
            seen = (step.outcome > 0)[:, None] & later & ~dead
            with np.errstate(divide="ignore"):
                whole, part = np.log(step.chance), np.log(np.where(dead, dying, spared))
            terms = [(seen, seeing, whole - np.where(dead, 0, part)), (dead, dying, part)]
            for fate, (met, p, log_lik) in enumerate(terms[: 1 + (tracks.found.dead is not None)]):
                year = position[np.maximum(step.groups.occasion - fate, 0)]
                own = met, p, p * (1 - p), np.where(dead & (fate == 0), 0, log_lik)
                sums[fate] += [_summed(step, year, x, sums.shape[2:]) for x in own]
        parts.append(sums)
    looked = tracks.cells["detection"], tracks.cells["reporting"]
    for name, cells, sums in zip(FATES.values(), looked, np.concatenate(parts, -1), strict=True):
        met, mean, variance, log_lik = sums.transpose(0, 2, 1)
        if len(cells):
            seen = np.where((mean > 0).any(0) | (met[0] > 0), met[0], np.nan)
            below, above = binomial_tails(seen, mean, variance)
            yield Predicted(label, name, seen, mean, below, above, log_lik)


def roots(chances: Chances) -> Array:
    """The errors of the roots of the counts, whose variance is one: (draw, cell).

    In a large study, a few occasions of each history share a cell.
    """
    tracks, parts = chances.tracks, list[Array]()
    together = 1 + int((tracks.end - tracks.first).sum()) * tracks.dead // _MOST_CELLS
    for index, step in enumerate(follow(chances, every=True)):
        assert step.every is not None
        happened = np.equal.outer(np.arange(tracks.dead + 1), step.outcome)[..., None]
        both = np.stack(np.broadcast_arrays(happened, step.every)) * step.groups.n[:, None]
        both = both[:, : tracks.dead + (tracks.found.dead is not None)]
        if index % together:
            parts[-1][:, :, : len(step.outcome)] += both  # the longest come first
        else:
            parts.append(both)
    errors = [
        2 * (np.sqrt(seen) - np.sqrt(mean)).reshape(-1, chances.draws) for seen, mean in parts
    ]
    return np.vstack([np.zeros((0, chances.draws)), *errors]).T


def count_errors(chances: Chances) -> tuple[Array, Array]:
    """Each outcome given that it was none of those before it: (draw, cell), with like ones near."""
    tracks = chances.tracks
    errors, variances = np.zeros((2, tracks.dead, int(np.prod(_shape(tracks))), chances.draws))
    for step in follow(chances, every=True):
        assert step.every is not None
        cell, left = _cell(tracks, step), step.every.sum(0)
        for outcome in range(1, tracks.dead + 1):
            p = step.every[outcome]
            given = np.minimum(p / np.maximum(left, TINY), 1)
            open_ = (step.outcome == 0) | (step.outcome >= outcome)
            error = (step.outcome == outcome)[:, None] - open_[:, None] * given
            errors[outcome - 1] += _summed(step, cell, error, errors.shape[1:])
            variance = p * np.where(given > 1 - 1e-12, 0, 1 - given)
            variances[outcome - 1] += _summed(step, cell, variance, errors.shape[1:])
            left = left - p
    return errors.reshape(-1, chances.draws).T, variances.reshape(-1, chances.draws).T


def _shape(tracks: Tracks) -> tuple[int, ...]:
    """Trials by the last code, newly marked or not, the time since the last capture, occasion."""
    return tracks.dead - 1, 2, _GAPS, len(tracks.years)


def _cell(tracks: Tracks, step: Step) -> np.ndarray:
    groups, gap = step.groups, np.minimum(_gap(step), _GAPS - 1)
    place = np.maximum(groups.code - 1, 0), groups.earlier_code > 0, gap, groups.occasion
    return np.ravel_multi_index(place, _shape(tracks))


def _gap(step: Step) -> np.ndarray:
    return step.groups.occasion - step.groups.released


def _summed(step: Step, cell: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Values (group, draw or 1) over the animals of each cell: (cell, draw)."""
    groups, (size, draws) = step.groups, shape
    if groups.draw is not None:
        sums = np.bincount(cell * draws + groups.draw, values[:, 0] * groups.n, size * draws)
        return sums.reshape(shape)
    from scipy.sparse import csc_array

    held = np.flatnonzero(groups.n)
    by_cell = csc_array((groups.n[held].astype(float), (cell[held], held)), (size, len(cell)))
    return np.broadcast_to(by_cell @ values.astype(float), shape)


def _total(step: Step, values: np.ndarray, draws: int) -> np.ndarray:
    if step.groups.draw is None:
        return np.broadcast_to(step.groups.n @ values, draws)
    return np.bincount(step.groups.draw, values[:, 0] * step.groups.n, draws)
