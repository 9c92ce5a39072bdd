"""Parameters, random effects and random walks: their declarations and their priors."""

from dataclasses import dataclass, field
from typing import Any

from popssm.errors import ModelError
from popssm.language.distribution import Distribution
from popssm.language.distributions import Dirichlet, Normal
from popssm.language.expressions import Apply, Named
from popssm.language.node import Node, find
from popssm.language.parameters import Param, RandomEffect, RandomWalk, Unknown
from popssm.stan import code
from popssm.stan.code import COLUMN, TABLE, Code, call
from popssm.stan.printer import STEPS, Declaration, Printer, View
from popssm.stan.program import Program, shape_of
from popssm.steps.flows import Local


@dataclass
class Sampled:
    """One line of the parameters block, and its prior."""

    type: str
    name: str
    note: str
    variate: str
    prior: str
    loops: list[tuple[str, str]] = field(default_factory=list)  # index and length
    truncation: str = ""


class _Bound(Printer):
    """Prints a bound, which comes before any transformed parameter."""

    def _is_variable(self, node: Node, view: View) -> bool:
        if isinstance(node, RandomEffect | RandomWalk):
            raise ModelError(f"A parameter's bounds cannot depend on the effect {node.name!r}.")
        return self.program.holds(node) and not isinstance(node, Named | Local | Apply)


def add_unknowns(program: Program) -> None:
    sampled = [sample(program, unknown) for unknown in program.cycle.unknowns]
    program.add("parameters.stan.j2", title=None, sampled=sampled)


def sample(program: Program, unknown: Unknown, note: str = "") -> Sampled:
    """Declare an unknown. It must come after those that its prior depends on."""
    program.parameters.append(unknown)
    name, rows = program.names.of(("user", unknown.name), unknown.name), program.rows(unknown)
    if not isinstance(unknown, Param):
        return _effect(program, unknown, name, rows)  # type: ignore[arg-type]
    whole = program.keep(unknown, name, rows)
    by = f"by {' and '.join(unknown.by)}" if unknown.by else ""
    note = note or ", ".join(filter(None, [repr(unknown.name) * (name != unknown.name), by]))
    loops = [("t", rows)] * ("year" in unknown.by) + [("j", "n_sites")] * ("site" in unknown.by)
    one = program.printer(View(year="t", site="j"), inline=True)
    if isinstance(unknown.prior, Dirichlet):
        sizes = f"array[{', '.join(length for _, length in loops)}] " if loops else ""
        alphas = code.listing([one(alpha, name) for alpha in unknown.prior.alphas], COLUMN)
        prior = call("dirichlet", COLUMN, alphas.transposed()).text
        kind = f"{sizes}simplex[{unknown._parts}]"
        return Sampled(kind, name, note, one(unknown).text, prior, loops)

    inline = _Bound(program, View(rows), inline=True)
    limits = [
        f"{side}={inline(bound, shape=whole.shape if bound._dims else None).tight(code.SIGNED)}"
        for side, bound in zip(("lower", "upper"), unknown._bounds, strict=True)
        if bound is not None
    ]
    kind = code.stan_type(whole.shape, rows, ", ".join(limits))
    if unknown._truncated and find(Unknown, unknown._children):
        # The mass that the bounds cut off moves with other parameters, so it must be counted.
        ends = ", ".join("" if bound is None else one(bound).text for bound in unknown._bounds)
        prior = _density(unknown.prior, [one(arg, name) for arg in unknown.prior._stan_args()])
        return Sampled(kind, name, note, one(unknown).text, prior, loops, ends)
    every = program.printer(View(rows), inline=True)
    args = [every(arg, name) for arg in unknown.prior._stan_args()]
    args = [_flat(code.spread(arg, whole.shape, rows)) if arg.shape else arg for arg in args]
    return Sampled(kind, name, note, _flat(whole).text, _density(unknown.prior, args))


def _effect(program: Program, effect: RandomEffect | RandomWalk, name: str, rows: str) -> Sampled:
    """Effects are non-centred: standard normal noise, scaled afterwards."""
    shape, walking = shape_of(effect), isinstance(effect, RandomWalk)
    steps = STEPS if walking else rows
    printer = program.printer(View(steps), inline=True)
    noise = Code(program.names.of(("noise", effect), f"{name}_z"), shape)
    unit: Any = noise
    if isinstance(effect, RandomEffect) and effect.ar is not None:
        unit = call(
            "autoregression" + "s" * (shape == TABLE), shape, noise, printer(effect.ar, name, shape)
        )
    value = code.elementwise("multiply", [printer(effect.sd, name), unit], steps)
    if walking:
        value = call("random_walk" + "s" * (shape == TABLE), shape, value)
    what = "random walk" if walking else "random effect"
    note = f"{what} by {' and '.join(effect.by)}" + f": {effect.name!r}" * (name != effect.name)
    program.rates.append(Declaration(code.stan_type(shape, rows), name, value.text, note))
    program.keep(effect, name, rows)
    kind, prior = code.stan_type(shape, steps), _density(Normal(0, 1), [])
    return Sampled(kind, noise.text, f"standardised {name}", _flat(noise).text, prior)


def _flat(value: Code) -> Code:
    return call("to_vector", COLUMN, value) if value.shape == TABLE else value


def _density(law: Distribution, args: list[Code]) -> str:
    return "std_normal()" if law == Normal(0, 1) else call(law._stan, COLUMN, *args).text
