"""`Model.simulate_data`: a whole new data set, with the design of an existing one."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popssm.data.data import Data
from popssm.data.estimates import Estimated
from popssm.data.sources import read_table
from popssm.data.table import Table
from popssm.errors import ModelError, PopssmWarning, listed
from popssm.language.node import find, walk
from popssm.language.operations import Array
from popssm.language.parameters import Unknown
from popssm.numeric.inputs import read_inputs
from popssm.numeric.possible import SIMULATED
from popssm.numeric.problem import Problem, _label
from popssm.numeric.scope import Scope, States, Values
from popssm.numeric.simulation import Simulation, Streams
from popssm.numeric.surveys import estimated
from popssm.observations.fates import simulate_marks
from popssm.results.labels import Labels
from popssm.results.params import require_values, to_values
from popssm.simulation.simulate import labelled, needed, unset
from popssm.steps.evidence import Survey
from popssm.steps.flows import Covariate


class SimulatedData(Data):
    """Simulated data, with what lay behind them.

    `truth` is a Dataset of `N`, the parameters and the named expressions. `params` is a Series of
    the last two, indexed as in `fit.summary()`.
    """

    __slots__ = ("_states", "_values", "params", "truth")
    truth: xr.Dataset
    params: pd.Series
    _values: Values
    _states: States


def simulate_data(problem: Problem, params: Any, seed: Any) -> SimulatedData:
    cycle, streams = problem.cycle, Streams(seed)
    given = {} if params is None else to_values(problem, params)
    lacking = set() if params is None else unset(problem, given)
    require_values(
        problem, given, [x for x in needed(problem, given, cycle.fitted) if x in lacking]
    )
    known = [x for x in cycle.unknowns if lacking.isdisjoint(needed(problem, given, [x]))]
    run = Simulation(problem, given, needed(problem, given, known), streams, 1).population()
    run.check()
    _warn_of_feedback(problem)

    data = problem.data
    for survey in _in_order(cycle.surveys):
        wanted = ~np.isnan(problem.observed[survey])
        drawn = run.survey(survey, wanted[:, None])[0, :, 0, : wanted.shape[1]]
        run.check()
        for position in np.flatnonzero((wanted & ~np.isfinite(drawn)).any(1))[:1]:
            raise ModelError(
                f"{survey.name!r} cannot be drawn for {problem.years[position]}: an argument of "
                f"{survey.distribution!r} is undefined there."
            )
        data = _holding(data, {survey.name: _table(problem, survey, drawn)})
        if columns := [x for x in cycle.covariates if x.name == survey.name]:
            inputs = {**run.frame.inputs, **read_inputs(cycle, data, problem.years, columns)}
            run.frame = replace(problem, inputs=inputs)
            run.scope = Scope(run.frame, run.values, run.states)
    items: dict[str, Any] = {}
    for name in dict.fromkeys(marks.name for marks in cycle.marks):
        items[name] = simulate_marks(problem, name, run.scope, streams("marks", name))
    for earlier in cycle.earlier:
        cov, labels = problem.estimates[earlier][1], tuple(_label(x) or "" for x in earlier.of)
        noise = np.linalg.cholesky(cov) @ streams(earlier.name).standard_normal(len(cov))
        mean = estimated(earlier, run.scope)[0] + noise
        names = labels if all(labels) and len(set(labels)) == len(labels) else None
        items[earlier.name] = Estimated("the simulated estimates", names, mean, cov)
    return _with_truth(_holding(data, items), run)


def _holding(data: Data, items: dict[str, Any]) -> Data:
    """`Data.replace` would take a series that is named start or end for a year."""
    return object.__new__(Data)._hold(data.start, data.end, data._tables, data._named | items)


def _with_truth(data: Data, run: Simulation) -> SimulatedData:
    labels = Labels(run.frame)

    def has_value(node: Any) -> bool:
        parts = walk([node], lambda part: isinstance(part, Unknown))
        return all(part.name in run.values for part in parts if isinstance(part, Unknown))

    names = [name for name, quantity in labels.quantities.items() if has_value(quantity.node)]
    result = object.__new__(SimulatedData)
    result._hold(data.start, data.end, data._tables, data._named)
    result._values, result._states = run.values, run.states
    result.truth = labelled(run, names, {}, replicated=False)
    result.params = labels.table(run.values, run.states, names).iloc[0].rename("truth")
    return result


def _in_order(surveys: list[Survey]) -> list[Survey]:
    """A series that is another's covariate, as eggs are for hatchlings, is drawn first."""
    left, ordered = list(surveys), list[Survey]()
    while left:
        waiting = {survey.name for survey in left}
        columns = {s: {x.name for x in find(Covariate, [s.distribution])} for s in left}
        ready = [survey for survey in left if waiting.isdisjoint(columns[survey])]
        if not ready:
            raise ModelError(
                f"{listed(sorted(waiting))} cannot be simulated, as the distribution of a series "
                "depends on its own values through ps.Column."
            )
        ordered += ready
        left = [survey for survey in left if survey not in ready]
    return ordered


def _warn_of_feedback(problem: Problem) -> None:
    cycle = problem.cycle
    columns = find(Covariate, [*cycle.start.values(), *cycle.step.values()])
    if both := {column.name for column in columns} & {survey.name for survey in cycle.surveys}:
        warnings.warn(
            f"The population was simulated with the real {listed(sorted(both))} as a covariate, "
            "but a fit will use the simulated series. To keep the real one, give it a second name.",
            PopssmWarning,
            stacklevel=4,
        )


def _table(problem: Problem, survey: Survey, values: Array) -> Table:
    """A series on the rows of the real one, blank rows too, as they set the years of a fit."""
    real = problem.data._series(survey.name, problem.cycle.sites)
    table = pd.DataFrame(values, index=problem.years).reindex(real.years)
    columns = {"year": table.index.repeat(values.shape[1])}
    if real.by_site:
        columns["site"] = list(problem.cycle.sites or ()) * len(table)
    return read_table(pd.DataFrame({**columns, "value": table.to_numpy().ravel()}), SIMULATED)
