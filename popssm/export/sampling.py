"""`fit(stan_file=)`: running a program from a file."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from popssm.engines import Draws, Settings, get_engine
from popssm.engines.protocol import raised_delta
from popssm.errors import ModelError, PopssmError, listed
from popssm.export.folder import DATA, RECORD, read_folder, read_json
from popssm.export.key import Key
from popssm.export.new_data import added_data
from popssm.export.pilot import Pilot, metric_for, run_pilot
from popssm.export.posterior import judged, posterior_of
from popssm.export.replay import Point, point_at
from popssm.export.source import Source
from popssm.export.starts import Starts
from popssm.export.warmup import warmed
from popssm.files import user_path
from popssm.inference.refusals import check_draws, check_steps, check_years
from popssm.inference.stan.bounds import cuts_off, widened, with_room
from popssm.inference.stan.chains import next_seed
from popssm.inference.stan.fit import StanOptions
from popssm.inference.stan.inits import by_chain, overlaid, read_inits, why_impossible
from popssm.inference.stan.reading import declared
from popssm.inference.starts import prior_centre
from popssm.language.parameters import Effect
from popssm.methods import OFFERED, Method
from popssm.numeric.problem import Problem
from popssm.numeric.transforms import Layout
from popssm.options import known_options
from popssm.results.details import NutsDetails
from popssm.results.diagnostics import FULL_LENGTH, diverged, shortfall
from popssm.results.posterior import Posterior
from popssm.stan.program import Program
from popssm.stan.render import readable
from popssm.steps.choice import choose_method

_HEADER = re.compile(r"Written by popssm.*?method '(\w+)'")
# Further runs; how many times longer one may be; and the `shortfall` past which that is too little.
_RERUNS, _LONGEST, _BEYOND_REACH = 2, 6, 12
_MOST_WORK = 2e9  # of a run that was not asked for: gradients, times their length


def fit_file(
    problem: Problem,
    file: str | os.PathLike[str],
    name: str,
    engine: str,
    settings: Settings,
    options: Mapping[str, Any],
    verify: bool,
) -> Posterior:
    if not isinstance(file, str | os.PathLike) or "\n" in str(file):
        raise ModelError("stan_file= takes the path of a file that holds a Stan program.")
    check_draws(problem, settings.chains * settings.draws)
    check_years(problem)
    check_steps(problem)
    return judged(_FileRun(problem, user_path(file), name, engine, settings, options)(), verify)


class _FileRun:
    def __init__(
        self,
        problem: Problem,
        path: Path,
        name: str,
        engine: str,
        settings: Settings,
        given: Mapping[str, Any],
    ) -> None:
        self.problem, self.source = problem, Source.read(path)
        self.options = options = known_options(StanOptions, given, "a fit with stan_file=")
        self.method, self.independent = _method_of(self.source, problem, name, given, path)
        self.program = readable(problem.cycle, self.method, self.independent)
        self.key, self.engine = Key.of(self.program), get_engine(engine)
        self.key.check_declared(self.source, problem.cycle, str(path))
        if options.prior_only and "prior_only" not in self.source.data and problem.likelihoods:
            raise ModelError(f"{path} has no prior_only in its data block, so it cannot take that.")
        _check_beside(path, "prior_only" in given)
        self.added = added_data(self.source, self.key.source, problem, path)
        self.settings = replace(settings, max_treedepth=options.max_treedepth)
        if options.adapt_delta is not None:
            self.settings = replace(self.settings, adapt_delta=options.adapt_delta)
        self.new = self.source.parameters.keys() - self.key.source.parameters.keys()
        self.new -= set(self.key.quantities)
        self.inits = by_chain({} if options.inits is None else options.inits, settings.chains)
        ours = [{k: x for k, x in one.items() if k not in self.new} for one in self.inits]
        self.values = read_inits(problem, ours, settings.chains)

    def _data(self) -> dict[str, Any]:
        own = self.program.data(self.problem, prior_only=bool(self.options.prior_only))
        return {name: x for name, x in (own | self.added).items() if name in self.source.data}

    def _pilot(self) -> Pilot | None:
        prior_only = bool(self.options.prior_only)
        options = {"independent_errors": self.independent, "prior_only": prior_only}
        try:
            return run_pilot(self.problem, self.program, self.method, options, self.settings.seed)
        except PopssmError:  # the edit may be there because the model cannot fit these data
            if self.method.sums or not self.key.is_edited(self.source):
                raise
            return None

    def _starts(self, starts: Starts, pilot: Pilot | None) -> list[Point]:
        program, settings, found = self.program, self.settings, list[Point]()
        layout, rng = Layout(self.problem, program.parameters), np.random.default_rng(settings.seed)
        centre = None if pilot else [prior_centre(layout, rng)[0]] * settings.chains
        for chain, point in enumerate(pilot.spaced(settings.chains) if pilot else centre or []):
            values = self.values[chain]
            if not np.isfinite(moved := overlaid(layout, point[None], values)).all():
                raise ModelError(why_impossible(layout, point[None], values, chain))
            guess = declared(program, layout, moved[0])
            given = {x: guess[x] for x in _declared_as(program, values)}
            if gone := given.keys() - self.source.parameters.keys():
                raise ModelError(f"In inits=: the program no longer samples {listed(gone)}.")
            given |= {k: x for k, x in self.inits[chain].items() if k in self.new}
            found.append(starts.completed(guess, given, chain))
        return found

    def __call__(self) -> Posterior:
        pilot, free = self._pilot(), self.options.adapt_delta is None
        self.problem = pilot.problem if pilot else self.problem
        found = Starts(self.source, self.key.source, self._data(), self.engine, self.settings.seed)
        starts = self._starts(found, pilot)
        size = sum(np.size(x) for x in starts[0].values())
        settings = replace(
            self.settings, inits=starts, metric=metric_for(size, self.settings.warmup)
        )
        if free:
            settings = replace(settings, adapt_delta=pilot.adapt_delta if pilot else 0.9)
        settings = warmed(found, self.engine, settings, free) or settings
        fit, draws = self._run(settings)
        while self._too_narrow(fit):
            self.problem = with_room(widened(self.problem, fit.values))
            fit, draws = self._run(settings := self._onward(settings, draws))
        for _ in range(_RERUNS):
            delta, thin = settings.adapt_delta, settings.thin
            if free and diverged(fit):
                delta = raised_delta(delta, 2)
            if fit.draws >= FULL_LENGTH and 1 < (need := shortfall(fit)) < _BEYOND_REACH / thin:
                thin = min(math.ceil(1.4 * need) * thin, _LONGEST)
            work = draws.stats["n_steps"].sum() * size * thin
            if (delta, thin) == (settings.adapt_delta, settings.thin) or work > _MOST_WORK:
                break
            settings = replace(self._onward(settings, draws), adapt_delta=delta, thin=thin)
            fit, draws = self._run(settings)
        return fit

    def _too_narrow(self, fit: Posterior) -> bool:
        summed = self.problem.bounds and not self.options.prior_only
        return bool(summed and cuts_off(self.problem, fit.values))

    def _onward(self, settings: Settings, draws: Draws) -> Settings:
        """From where the chains stopped, with the metric that they learnt between them."""
        return replace(
            settings,
            inits=[point_at(self.source, draws, chain, -1) for chain in range(settings.chains)],
            inv_metric=draws.inv_metric.mean(0) if draws.inv_metric.size else None,
            adapt_metric=False,
            warmup=min(settings.warmup, 140),
            seed=next_seed(settings.seed, 1),
        )

    def _run(self, settings: Settings) -> tuple[Posterior, Draws]:
        draws = self.engine.sample(self.source.code, self._data(), settings)
        details = NutsDetails(
            reason="the Stan file is written for it",
            engine=self.engine.name,
            versions=self.engine.versions(),
            seed=self.settings.seed,
            prior_only=bool(self.options.prior_only),
            independent_errors=self.independent,
            warmup=self.settings.warmup,
            adapt_delta=settings.adapt_delta,
            max_treedepth=settings.max_treedepth,
            thin=settings.thin if settings.thin > 1 else None,
        )
        return posterior_of(self.problem, self.method, self.key, self.source, draws, details), draws


def _check_beside(path: Path, prior_only_given: bool) -> None:
    """The model's own data come from the ps.Data, so a change to an export's would be ignored."""
    if not all(path.with_name(name).is_file() for name in (RECORD, DATA)):
        return
    data = read_json(beside := path.with_name(DATA))
    read_folder(path.parent).check_data(data, beside)
    if data.get("prior_only") and not prior_only_given:
        raise ModelError(
            f"{beside} has prior_only set, but a fit takes that as an argument. Pass "
            "prior_only=True, or prior_only=False to fit the data."
        )


def _declared_as(program: Program, values: Mapping[str, Any]) -> list[str]:
    given = (x for x in program.cycle.unknowns if x.name in values)
    return [
        program.names[("noise", x) if isinstance(x, Effect) else ("user", x.name)] for x in given
    ]


def _method_of(
    source: Source, problem: Problem, name: str, options: Mapping[str, Any], path: Path
) -> tuple[Method, bool]:
    """The method, and whether errors are independent, of the program that a file is nearest to."""
    cycle, asked = problem.cycle, options.get("independent_errors")
    first = choose_method(cycle, name, bool(asked))[0]
    if not first.stan:
        raise ModelError(f"method={name!r} runs in NumPy, so it takes no stan_file=.")
    if not cycle.stages:
        return first, False
    methods = [first, *(x for x in OFFERED.values() if x.stan and x != first)]
    header = _HEADER.search(source.code)
    methods = [x for x in methods if header and x.name == header[1]] or methods

    def phrases(one: Source) -> set[tuple[str, ...]]:
        return set(zip(one.tokens, one.tokens[1:], one.tokens[2:], strict=False))

    gaps, refusals = dict[tuple[Method, bool], int](), []
    for method in methods:
        for independent in [bool(asked), not asked] if method.kalman else [False]:
            try:
                own = Source(readable(cycle, method, independent).code)
            except ModelError as error:
                refusals.append(error)
            else:
                gaps[method, independent] = len(phrases(own) ^ phrases(source))
    if not gaps:
        raise refusals[0]
    method, independent = min(gaps, key=gaps.__getitem__)
    if (name != "auto" and method != first) or (asked is not None and independent != bool(asked)):
        errors = f" and independent_errors={independent}" * method.kalman
        raise ModelError(f"{path} is written for method={method.name!r}{errors}. Ask for no other.")
    return method, independent
