"""The population of the `latent` program: each flow is a function of standardised noise.

Whole animals become continuous amounts with the same mean and nearly the same variance, which
never leave the range of the real ones.
"""

from collections.abc import Mapping
from typing import Any

from popssm.errors import ModelError
from popssm.language.compound import as_normal
from popssm.language.distribution import Distribution
from popssm.language.distributions import Beta, Binomial, Normal, Poisson, StudentT
from popssm.language.expressions import Expr, apply
from popssm.language.parameters import Param
from popssm.stan import code
from popssm.stan.code import REAL, ROW, Code
from popssm.stan.following import Following
from popssm.stan.printer import YEARS, Call, Declaration, Printer, Term, View
from popssm.stan.program import Program
from popssm.stan.unknowns import Sampled, sample
from popssm.steps.flows import START, Carried, Collapse, Count, Flow, Local, Scatter
from popssm.steps.singular import starts_empty
from popssm.steps.summary import process_titles


def add_latent(program: Program) -> None:
    cycle, noise = program.cycle, _Noise(program)
    program.traces = not program.readable or starts_empty(cycle)
    values = {flow: noise.value(flow) for flow in [*cycle.initial_flows, *cycle.flows]}
    slots = program.keep_states()
    if program.first != "1":
        slots = [x._replace(value=code.spread(code.number(0), x.shape, x.rows).text) for x in slots]
    shape = REAL if cycle.sites is None else ROW

    def drawn(printer: Printer, flows: list[Flow]) -> list[Declaration]:
        for flow in flows:
            value = printer(values[flow], flow.title, shape)
            if flow.positive:  # sampled as it is
                printer.bound[flow] = value
            else:
                printer.declare(flow, value, flow.title)
        return printer.take()

    def assigned(printer: Printer, sizes: Mapping[Count, Expr]) -> list[tuple[str, Code]]:
        return [(program.states[slot], printer(size, shape=shape)) for slot, size in sizes.items()]

    opening = program.printer(View(year=program.first), [values[f] for f in cycle.initial_flows])
    starts = {slot: size for slot, size in cycle.start.items() if not isinstance(slot, Carried)}
    year = program.printer(View(year="t"), [values[flow] for flow in cycle.flows])
    program.add(
        "latent.stan.j2",
        following=Following(program, values),
        slots=slots,
        flags=noise.flags,
        initial=drawn(opening, cycle.initial_flows),
        first_census=assigned(opening, starts),
        processes=[
            (title, drawn(year, [flow for flow in cycle.flows if flow.process == index]))
            for index, title in enumerate(process_titles(cycle))
        ],
        next_census=assigned(year, {slot: cycle.step[slot] for slot in starts}),
        carried=assigned(year, {s: size for s, size in cycle.step.items() if s not in starts}),
    )
    program.add("parameters.stan.j2", title="Noise in the population", sampled=noise.sampled)


class _Noise:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.sampled: list[Sampled] = []
        self.flags: list[str] = []
        self.chances: dict[Expr, str] = {}
        self.taken = {unknown.name for unknown in program.cycle.unknowns} | set(program.cycle.named)

    def value(self, flow: Flow) -> Expr:
        law = flow.law
        if not isinstance(law, Distribution):
            return law
        if flow.positive:
            return self._new(flow, law, lower=0)
        if isinstance(law, Scatter):
            return self._arrivals(flow, law)
        law = as_normal(law) or law
        standard = law._standardised()
        if standard and not standard[0]._stateful:
            return standard[1](self._new(flow, standard[0]))
        if isinstance(law, StudentT):
            raise ModelError(f"The df of {law!r} cannot depend on abundance.")
        z = self._new(flow, Normal(0, 1))
        rare = self._rare_flag(flow) if law._discrete and flow.process != START else None
        if isinstance(law, Binomial):
            return self._binomial(flow, law, z, rare)
        if isinstance(law, Poisson):
            return _drawn("poisson", [law.mean, z], rare)
        mean, variance = law._moments()
        if isinstance(law, Beta):
            return Call("binomial_step", law.a + law.b + 1, mean, z) / (law.a + law.b + 1)
        return _drawn("positive" if rare is None else "count", [mean, variance, z], rare)

    def _rare_flag(self, flow: Flow) -> Term:
        """The step for rare events costs twice as much, so the data say where it is needed."""
        program, position = self.program, self.program.cycle.flows.index(flow)
        name = program.supply(f"{flow.title}_rare", lambda p: p.rare[position] if p.rare else 0)
        self.flags.append(name)
        program.keep(flag := Term(name, by_year=False), name, YEARS)
        return flag

    def _binomial(self, flow: Flow, law: Binomial, z: Expr, rare: Term | None) -> Expr:
        """Half of a step's work depends on p alone, and is done once if the sites share it."""
        p = law.p
        shared = self.program.cycle.sites and not ("site" in p._dims or p._stateful)
        if self.program.readable or not shared:
            return _drawn("binomial", [law.n, p, z], rare)
        label = p.label if isinstance(p, Local) else flow.title
        p = p.expr if isinstance(p, Local) and hasattr(p.expr, "name") else p
        name = self.chances.setdefault(p, getattr(p, "name", label))
        probit = Local(Call("probit", p), f"{name}_probit")
        spread = Local(Call("probit_spread", p), f"{name}_spread")
        if rare is None:
            return Call("shared_binomial_step", law.n, probit, spread, z, scalars=(1, 2))
        return Call("shared_binomial_draw", law.n, p, probit, spread, z, rare, scalars=(1, 2, 3, 5))

    def _arrivals(self, flow: Flow, law: Scatter) -> Expr:
        """A multinomial is a set of Poissons rescaled to its total."""
        if law.pooled:
            z: Expr = self._new(flow, Normal(0, 1))
            drawn = Local(Call("poisson_step", flow.mean, z), f"{flow.title}_unscaled")
            return drawn * apply("share", law.n.total(), drawn.total())
        origins = self.program.cycle.sites or ()
        z = apply("by_origin", *(self._new(flow, Normal(0, 1), origin=site) for site in origins))
        drawn = Local(Call("poisson_step", law.n.origin * law.p, z), f"{flow.title}_unscaled")
        scale = apply("share", law.n, apply("row_sums", drawn))
        return apply("column_sums", scale.origin * drawn)

    def _new(
        self, flow: Flow, law: Distribution, lower: float | None = None, origin: str = ""
    ) -> Param:
        by = ["site"] * flow.by_site + ["year"] * (flow.process != START)
        if flow.process == START:
            law = _at_start(law)
        name = flow.title + (f"_from_{origin}" if origin else "") + "_z" * (lower is None)
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        noise = Param(name, law, by, lower=lower)
        kind = "multinomial" if isinstance(flow.law, Scatter) else type(flow.law).__name__
        note = f"for a {kind} draw" if lower is None else "cut off at zero"
        self.sampled.append(sample(self.program, noise, note))
        if not isinstance(flow.law, Scatter):
            self.program.noise[flow] = noise
        return noise


def _at_start(node: Any) -> Any:
    if isinstance(node, Distribution):
        return node._map(_at_start)
    return Collapse(node, "year") if "year" in node._dims else node


def _drawn(kind: str, args: list[Expr], rare: Term | None) -> Call:
    """A `_draw` function chooses between the `_step` of its kind and that for rare events."""
    if rare is None:
        return Call(f"{kind}_step", *args)
    return Call(f"{kind}_draw", *args, rare, scalars=(len(args),))
