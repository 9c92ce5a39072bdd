"""A scenario is the fitted model with some parts rewritten, so the exact simulator runs it as is.

Values that a scenario gives by year enter as columns of its own: the values, and a mask of the
years that they cover.
"""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from popssm.data.series import Series
from popssm.errors import ModelError, spans, unknown
from popssm.language.expressions import Column, Expr, Named, Pick, as_expr
from popssm.language.node import Node, find, rewrite, substitute, walk
from popssm.language.parameters import Unknown
from popssm.language.processes import Harvest, Process
from popssm.limits import MAX_LAG
from popssm.steps.cycle import LifeCycle
from popssm.steps.description import Description
from popssm.steps.flows import Collapse, Covariate


class Scenario:
    """The life cycle to run from the census of `origin`, for `horizon` years.

    `changes` maps the name of a parameter, named expression, column or process to what takes its
    place. `notes` puts each change in words.
    """

    def __init__(
        self, name: str, description: Description, changes: Any, origin: int, horizon: int
    ) -> None:
        if not isinstance(name, str) or not isinstance(changes, Mapping):
            raise ModelError(
                "scenarios= maps each scenario's name to its changes, as in "
                f"{{'mild': {{'frost_days': 5}}}}, not {name!r} to {changes!r}."
            )
        self.name, self.origin, self.horizon = name, origin, horizon
        self.sites = description.sites or ()
        self.columns: dict[str, Series] = {}
        self.notes: dict[str, str] = {}
        surveys = [item for item in description.observations if item._is_series]
        description = description._replace(initial=0, observations=surveys)
        try:
            self.cycle = LifeCycle(_with_takes(self._changed(description, changes)))
            self._check_yearly()
        except ModelError as error:
            raise ModelError(f"In the scenario {name!r}: {error}") from None

    def _changed(self, description: Description, changes: Mapping[str, Any]) -> Description:
        targets = {}
        for key, change in changes.items():
            nodes = walk([description])
            named = [x.name for x in nodes if isinstance(x, Unknown | Named)]
            columns = [x.name for x in nodes if isinstance(x, Column)]
            process = _process(description, key)
            if isinstance(change, Process):
                description = self._with_process(description, process, key, change)
            elif key in named or key in columns:
                targets[key in named, key] = change
            elif isinstance(process, Harvest):
                field = "number" if process.rate is None else "rate"
                value = self._value(key, getattr(process, field), change)
                description = substitute(description, {process: process._replace(**{field: value})})
            elif process is not None:
                raise ModelError(f"{key!r} is a process. Give another process, or name its rate.")
            else:
                names = [*named, *columns, *(p.name for p in description.processes if p.name)]
                raise ModelError(unknown("quantity", key, dict.fromkeys(names)))

        def rule(node: Node) -> Node:
            if isinstance(node, Pick) and not node.expr._dims and node._dim == "site":
                return node.expr  # it was set to one number for all sites
            key = isinstance(node, Unknown | Named), getattr(node, "name", None)
            if key not in targets or not isinstance(node, Unknown | Named | Column):
                return node
            if "part" in node._dims:
                raise ModelError(f"{node.name!r} is a simplex. Name its parts, and change those.")
            value = self._value(node.name, node, targets[key])
            if isinstance(node, Named):
                own = {x: node.expr for x in find(Named, [value]) if x.name == node.name}
                return Named(substitute(value, own), node.name)
            return value

        # A value picked from a past year is history, which no scenario changes.
        return rewrite(description, rule, stop=lambda node: getattr(node, "_dim", "") == "year")

    def _with_process(
        self, description: Description, old: Process | None, key: str, new: Process
    ) -> Description:
        if old is None:
            self.notes[key] = f"{new!r}, added at the end of each year"
            processes = [*description.processes, new._replace(name=new.name or key)]
            return description._replace(processes=processes)
        self.notes[key] = f"replaced by {new!r}"
        if not isinstance(new, Harvest) and any(
            getattr(node, "harvest", None) == old for node in walk([description])
        ):
            raise ModelError(f"The take of {key!r} is used, so only a Harvest can replace it.")
        return substitute(description, {old: new._replace(name=old.name)})

    def _value(self, key: str, old: Expr, change: Any) -> Expr:
        lag = old.lag if isinstance(old, Column) else 0
        steps = range(self.origin, self.origin + self.horizon)
        if callable(change):
            try:
                change = change(old)
            except TypeError as error:
                raise ModelError(
                    f"The function for {key!r} is given an expression, so it can use arithmetic "
                    f"and functions such as ps.exp, but it failed: {error}"
                ) from None
        if isinstance(change, list | tuple | np.ndarray | range):
            if len(change) not in (self.horizon, len(self.sites) or self.horizon):
                sites = f", or each of the {len(self.sites)} sites" if self.sites else ""
                raise ModelError(
                    f"{key!r} has {len(change)} values, but needs one for each of the "
                    f"{self.horizon} years from {self.origin}{sites}."
                )
            keys = self.sites if len(change) == len(self.sites) else steps
            change = dict(zip(keys, change, strict=True))
        if hasattr(change, "items"):
            given = dict(change.items())
            if given and not all(isinstance(key, numbers.Integral) for key in given):
                new = self._by_site(key, old, given)
            else:
                return self._by_year(key, old, given, lag)
        else:
            new = as_expr(change, f"The change to {key!r}")
        self.notes[key] = f"set to {new!r}"
        if lag <= 0:
            return new
        future = np.arange(self.origin, self.origin + self.horizon + 1)
        mask = self._column(f"{key} is changed", future, np.ones((len(future), 1)), lag)
        return mask * new + (1 - mask) * old

    def _by_site(self, key: str, old: Expr, given: Mapping[Any, Any]) -> Expr:
        for site in given:
            if site not in self.sites:
                raise ModelError(f"{key!r}: " + unknown("site", site, self.sites))
        new = as_expr([given.get(site, 0) for site in self.sites], f"Each change to {key!r}")
        if len(given) == len(self.sites):
            return new
        return new + as_expr([float(site not in given) for site in self.sites]) * old

    def _by_year(self, key: str, old: Expr, given: Mapping[int, Any], lag: int) -> Expr:
        last = self.origin + self.horizon - min(lag, 0)
        years = np.array(sorted(year for year in given if self.origin <= year <= last), dtype=int)
        if not len(years):
            raise ModelError(f"{key!r} has no value for any year from {self.origin} to {last}.")
        try:
            rows = [np.broadcast_to(given[year], len(self.sites) or 1) for year in years.tolist()]
            values = np.array(rows, dtype=float)
        except (TypeError, ValueError):
            values = np.full((1, 1), np.nan)
        if not np.isfinite(values).all():
            raise ModelError(f"{key!r} needs a number, or a list by site, for each of its years.")
        values = values[:, :1] if (values == values[:, :1]).all() else values
        self.notes[key] = f"given for {spans(years.tolist())}"
        mask = self._column(f"{key} is changed", years, np.ones((len(years), 1)), lag)
        return self._column(f"{key} as given", years, values, lag) + (1 - mask) * old

    def _column(self, name: str, years: np.ndarray, values: np.ndarray, lag: int) -> Column:
        """A column that is zero but for these years."""
        every = np.arange(self.origin - MAX_LAG, self.origin + self.horizon + MAX_LAG + 1)
        laid = np.zeros((len(every), values.shape[1]))
        laid[years - every[0]] = values
        self.columns[name] = Series(every, laid, values.shape[1] > 1)
        return Column(name, lag)

    def _check_yearly(self) -> None:
        for single in find(Collapse, self.cycle.fitted):
            own = [x for x in find(Covariate, [single]) if x.name in self.columns]
            if any(single.dim == "year" or self.columns[x.name].by_site for x in own):
                raise ModelError(
                    f"{single!r} is used where there is one value for every {single.dim}, so it "
                    f"cannot be changed by {single.dim}."
                )


def _process(description: Description, key: object) -> Process | None:
    """The process of this name, or the only one of this kind."""
    named = [process for process in description.processes if process.name == key]
    alike = [p for p in description.processes if type(p).__name__.lower() == str(key).lower()]
    return named[0] if named else alike[0] if len(alike) == 1 else None


def _with_takes(description: Description) -> Description:
    """Each harvest's take is reported, as it is what a scenario trades against risk."""
    taken = {x.name for x in walk([description]) if isinstance(x, Unknown | Named)}
    takes: list[Node] = []
    for harvest in (x for x in description.processes if isinstance(x, Harvest)):
        name = f"{harvest.name or 'harvest'}_take"
        if name not in taken and (harvest.name or _process(description, "harvest") == harvest):
            takes.append(harvest.take.named(name))
    return description._replace(derived=[*description.derived, *takes])
