"""The filter with a state vector and a covariance matrix, indexed by the names of the stages.

Sites that do not interact are filtered one after another. If they do, each stage takes a block of
positions, and products with the slopes are written out by block, which skips their many zeros.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any

from popssm.language.expressions import ONE, ZERO, Apply, Expr, apply
from popssm.stan import code
from popssm.stan.code import PAIR, REAL, ROW, Code, call, product
from popssm.stan.kalman_moments import Moments, Series, by_slope, pull
from popssm.stan.printer import Printer, View
from popssm.stan.program import Program
from popssm.steps.derivatives import Slope
from popssm.steps.flows import Local
from popssm.steps.linear import GaussianForm, Row, Step

_VARIABLES = "n_states", "state", "cov", "slopes", "moved", "side"


class Matrices(Moments):
    template = "kalman_matrix.stan.j2"

    def __init__(self, program: Program, form: GaussianForm, view: View) -> None:
        super().__init__(program, form, view)
        self.index = {slot: program.names.new(slot.label) for slot in form.slots}
        self.names = {wish: program.names.new(wish) for wish in _VARIABLES}
        self.cov = Code(self.names["cov"], PAIR)
        for slot, index in self.index.items():
            self.bound[slot] = Code(self.names["state"]).index(index, self.shape)

    def start(self) -> dict[str, Any]:
        printer, means = self.initial_means()
        return {
            "means": [(self.bound[slot], mean) for slot, mean in means.items()],
            "noise": self._noise(self.form.start, printer),
        }

    def update(self, series: Series, early: Mapping[Any, Code]) -> dict[str, Any]:
        name, together = series.name, series.by_site and self.by_site
        value, seen, mean, error, slopes, residual = self.reading(series, early)
        slopes = slopes or {self.form.slots[0]: Slope()}
        own = {x: self.program.names.new(f"{name}_{x}") for x in ("cov", "variance", "gain")}
        marginal = Code(own["variance"])
        marginal = call("diagonal", ROW, marginal).transposed() if together else marginal
        variance = self.hold(marginal.text, together)
        innovation = Local(seen * residual, f"{name}_innovation")
        printer = self.printer([mean, error, *(part for s in slopes.values() for part in s)])
        printer.bound |= early
        total = self.by_site and not together
        context = {
            **own,
            "together": together,
            "value": printer(value),
            "seen": printer(seen),
            "mean": printer(mean, name),
            "innovation": printer(innovation, name),
            "error": printer(error, name, ROW if together else None),
            "columns": self._applied(slopes, printer, self.cov, columns=True, total=total),
            "rows": self._applied(slopes, printer, self.cov, columns=False, total=total),
            "signal": self._applied(slopes, printer, Code(own["cov"]), columns=False, total=total),
            "lines": printer.take(),
        }
        context["pull"] = printer(pull(series, innovation, error, variance))
        return {**context, "pull_lines": printer.take()}

    def roots(self, step: Step) -> list[Expr]:
        slopes = {slope for row in step.slopes.values() for slope in row.values()}
        noise = [part for a, b in self.pairs for part in step.covariance(a, b)]
        return [*(part for slope in slopes for part in slope), *noise, *step.mean.values()]

    def predict(self, step: Step, printer: Printer) -> dict[str, Any]:
        context: dict[str, Any] = {"fixed": [], "slopes": [], "columns": []}
        outside = self.printer(year=self.program.first, inline=True)
        for to, row in step.slopes.items():
            if self.by_site:
                columns = self._applied(row, printer, self.cov, columns=True) if row else None
                context["columns"].append((self.index[to], columns))
                continue
            for of, slope in row.items():
                yearly = "year" in slope.own._dims
                value = (printer if yearly else outside)(slope.own, f"{to.label}_per_{of.label}")
                context["slopes" if yearly else "fixed"].append(
                    (self.index[to], self.index[of], value)
                )
        context["noise"] = self._noise(step, printer)
        context["means"] = self.assign(printer, [(s, "=", mean) for s, mean in step.mean.items()])
        return {**context, "lines": printer.take()}

    def _noise(self, step: Step, printer: Printer) -> list[tuple[str, str, Code]]:
        """The entries, or the blocks, of Q that are not zero."""
        entries = []
        for a, b in self.pairs:
            if (block := step.covariance(a, b)) == Slope():
                continue
            label = f"var_{a.label}" if a == b else f"cov_{a.label}_{b.label}"
            value = apply("diagonal", block.own) + block.cross if self.by_site else block.own
            if a != b and isinstance(value, Apply):
                value = Local(value, label) if value._stateful else value
            printed = printer(value, label, PAIR if self.by_site else None)
            entries.append((self.index[a], self.index[b], printed))
            if a != b:
                mirrored = printed if block.cross == ZERO else printed.transposed()
                entries.append((self.index[b], self.index[a], mirrored))
        return entries

    def _applied(
        self, row: Row, printer: Printer, matrix: Code, columns: bool, total: bool = False
    ) -> Code:
        """A row of slopes H applied to a matrix M: M H' for its `columns`, and otherwise H M.

        A `total` is one number from all the sites, so that every row of its slopes is the same.
        """
        terms = []
        for slope, slots in by_slope(row).items():
            part = _sum([matrix.index(":, " * columns + self.index[s], PAIR) for s in slots])
            if total or slope.cross != ZERO:
                factor = _weights(slope.cross, printer) if total else printer(slope.cross, "", PAIR)
                both = (part, factor.transposed()) if columns else (factor, part)
                terms.append(product(*both, PAIR))
            elif (factor := printer(slope.own)).shape == REAL:
                terms.append(part if slope.own == ONE else product(factor, part, PAIR))
            elif columns:
                terms.append(call("diag_post_multiply", PAIR, part, factor))
            else:
                terms.append(call("diag_pre_multiply", PAIR, factor, part))
        return _sum(terms)


def _weights(cross: Expr, printer: Printer) -> Code:
    if "pair" in cross._dims:
        return printer(cross).index("1", ROW)
    return printer(cross, shape=ROW)


def _sum(terms: list[Code]) -> Code:
    return reduce(lambda a, b: code.elementwise("add", [a, b], ""), terms)
