"""`Problem`: a life cycle and its data, aligned by year label and checked against each other."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from popssm.data.data import Data
from popssm.data.encounters import Encounters, same_label
from popssm.errors import DataError, listed
from popssm.language.expressions import Expr, Named, Pick
from popssm.language.node import Node, find
from popssm.language.operations import Array
from popssm.language.parameters import Unknown
from popssm.limits import MAX_YEARS
from popssm.numeric.inputs import Needs, check_inputs, on_years, read_inputs, spread_needs
from popssm.numeric.possible import check_survey
from popssm.numeric.scope import Frame
from popssm.steps.cycle import LifeCycle
from popssm.steps.evidence import Earlier, Marks, Survey
from popssm.steps.flows import Covariate


@dataclass(frozen=True, eq=False)
class Problem(Frame):
    """The years are all those of any data set.

    `observed` holds each survey as (year, site or 1), with NaN for blanks. In a model with sites,
    a survey that is not by site has a single column, and its distribution is taken at site 0.
    """

    data: Data = field(repr=False)
    observed: Mapping[Survey, Array] = field(repr=False)
    encounters: Mapping[Marks, Encounters] = field(repr=False)
    estimates: Mapping[Earlier, tuple[Array, Array]] = field(repr=False)  # mean, covariance
    needs: Needs = field(repr=False)

    def used(self, node: Node) -> np.ndarray:
        """The years in which the model uses a quantity; none if it is only reported."""
        return np.asarray(self.needs.get(node, np.zeros((len(self.years), 1), bool)).any(1))


def align(cycle: LifeCycle, data: Data) -> Problem:
    """Lay all the data on one run of years, and refuse any that the model cannot have produced."""
    if not isinstance(data, Data):
        raise DataError(f"The data must be given as ps.Data(...), not as {type(data).__name__}.")
    series = {survey: data._series(survey.name, cycle.sites) for survey in cycle.surveys}
    spans: dict[Survey | Marks, tuple[int, int]] = {}
    for survey, found in series.items():
        if found.years is None:
            raise DataError(f"{survey.name!r} is observed, so it needs a year for each value.")
        if len(seen := found.years[~np.isnan(found.values).all(1)]):
            spans[survey] = int(seen[0]), int(seen[-1]) + survey.mid_year
    encounters = {marks: _encounters(cycle, marks, data) for marks in cycle.marks}
    spans |= {marks: (found.first, found.last) for marks, found in encounters.items()}
    start, end = _window(cycle, data, spans)
    ends = [year for key, span in spans.items() if key not in cycle.counts for year in span]
    ends += _estimated_years(cycle)
    years = year_range(min(start, *ends, end), max(start, *ends, end))
    first, last = start - int(years[0]), end - int(years[0])

    observed = {survey: on_years(found, years) for survey, found in series.items()}
    for survey in cycle.counts:  # counts outside an explicit start or end are left out
        observed[survey][:first] = observed[survey][last + 1 - survey.mid_year :] = np.nan
    uses = [*population_uses(cycle, len(years), first, last), *_marks_uses(encounters, years)]
    uses += [(survey.distribution, ~np.isnan(values)) for survey, values in observed.items()]
    uses += [(x, np.ones((1, 1), bool)) for earlier in cycle.earlier for x in earlier.of]
    needs = spread_needs(uses, years, first, cycle.n_sites)
    inputs = read_inputs(cycle, data, years)
    check_inputs(cycle, data, years, inputs, needs)
    for marks, marked in encounters.items():
        opens, closes = marked.first, marked.last
        if any(r._stateful for r in marks.rates()) and (opens < start or closes > end):
            raise DataError(
                f"The rates of {marks.name!r} depend on abundance, which is followed over "
                f"{start}-{end}. Cover its years: Data(start={min(start, opens)}, "
                f"end={max(end, closes)})."
            )
    estimates = {e: data._estimates(e.name, [_label(x) for x in e.of]) for e in cycle.earlier}
    problem = Problem(
        cycle, years, first, last, inputs, data, observed, encounters, estimates, needs
    )
    for survey, values in observed.items():
        check_survey(problem, survey, values, series[survey])
    return problem


def year_range(start: int, end: int) -> np.ndarray:
    if not 0 <= end - start < MAX_YEARS:
        raise DataError(
            f"The years run from {start} to {end}; there must be from 1 to {MAX_YEARS:,} of them. "
            "Look for a mistyped year."
        )
    return np.arange(start, end + 1)


def population_uses(
    cycle: LifeCycle, n_years: int, first: int, last: int
) -> Iterator[tuple[Node, np.ndarray]]:
    position = np.arange(n_years)[:, None]
    yield from ((value, position == first) for value in cycle.start.values())
    yield from ((value, (position >= first) & (position < last)) for value in cycle.step.values())


def effort(found: Encounters, years: np.ndarray) -> dict[str, np.ndarray]:
    """For each kind of rate, the steps in which a study of marked animals could observe it."""
    starts = years[:-1]
    running = (starts >= found.released.min(initial=found.last)) & (starts < found.last)
    return {
        "survival": running,
        "transition": running,
        "detection": running & ~np.isin(starts + 1, list(found.unsampled)),
        "reporting": running & ~np.isin(starts, list(found.unreported)),
    }


def _marks_uses(
    encounters: Mapping[Marks, Encounters], years: np.ndarray
) -> Iterator[tuple[Node, np.ndarray]]:
    for marks, found in encounters.items():
        for role, steps in effort(found, years).items():
            mask = np.insert(steps, 0 if role == "detection" else len(steps), False)
            yield from ((rate, mask[:, None]) for rate in marks.rates(role))


def _estimated_years(cycle: LifeCycle) -> list[int]:
    picks = find(Pick, [quantity for earlier in cycle.earlier for quantity in earlier.of])
    return [int(pick.key) for pick in picks if pick._dim == "year"]


def _window(
    cycle: LifeCycle, data: Data, spans: Mapping[Survey | Marks, tuple[int, int]]
) -> tuple[int, int]:
    """The years of the initial state and of the last census."""
    counted = [spans[survey] for survey in cycle.counts if survey in spans]
    known = counted or list(spans.values())
    if not known and cycle.earlier and not cycle.stages:
        picked = _estimated_years(cycle)
        known = [(min(picked, default=0), max(picked, default=0))]
    if not known and (data.start is None or data.end is None):
        raise DataError(
            "Nothing was observed, so the years are unknown. Give them as Data(start=, end=)."
        )
    start = min(span[0] for span in known) if data.start is None else data.start
    end = max(span[1] for span in known) if data.end is None else data.end
    if counted and (start > max(s[1] for s in counted) or end < min(s[0] for s in counted)):
        raise DataError(f"No count falls between start ({start}) and end ({end}).")
    if data.end is None and counted:
        end = _through_blank_rows(cycle, data, end)
    return start, end


def _through_blank_rows(cycle: LifeCycle, data: Data, end: int) -> int:
    """Blank rows after the last count ask for estimates, as far as the covariates go."""
    rows = (data._series(survey.name, cycle.sites).years for survey in cycle.counts)
    years = np.arange(end, max(int(years[-1]) for years in rows if years is not None))
    if len(years):
        inputs = read_inputs(cycle, data, years, find(Covariate, cycle.step.values()))
        blank = sum((np.isnan(x).any((0, 2, 3)) for x in inputs.values()), np.zeros(len(years)))
        end += int(np.argmax(np.append(blank, 1) > 0))
    return end


def _encounters(cycle: LifeCycle, marks: Marks, data: Data) -> Encounters:
    where = dict(marks.where)
    if marks.group is not None:
        where[group_column(cycle, marks, data)] = marks.group
    return data._encounters(marks.name, marks.kind, where or None, marks.states or None)


def group_column(cycle: LifeCycle, marks: Marks, data: Data) -> str:
    """The one column of the histories whose values are the groups that the rates name."""
    alike = (m for m in cycle.marks if (m.name, m.where) == (marks.name, marks.where))
    groups, columns = [str(m.group) for m in alike], data._groups(marks.name)
    fitting = [
        column
        for column, labels in columns.items()
        if len(labels) == len(groups)
        and all(any(same_label(label, group) for label in labels) for group in groups)
    ]
    if len(fitting) != 1:
        found = "; ".join(f"{column} has {listed(labels)}" for column, labels in columns.items())
        raise DataError(
            f"The rates of {marks.name!r} are for the groups {listed(groups)}, so exactly one "
            f"column of its histories must hold just those: {found or 'there are no groups'}."
        )
    return fitting[0]


def _label(quantity: Expr) -> str | None:
    """The name under which an earlier fit would have reported a quantity."""
    if isinstance(quantity, Pick):
        inner = _label(quantity.expr)
        if inner is None or not isinstance(quantity.expr, Pick):
            return inner and f"{inner}[{quantity.key}]"
        keys = [inner[inner.rindex("[") + 1 : -1], str(quantity.key)]
        in_order = keys[::-1] if quantity._dim == "year" else keys
        return f"{inner[: inner.rindex('[')]}[{','.join(in_order)}]"
    return quantity.name if isinstance(quantity, Unknown | Named) else None
