"""Which stages hold the logarithm of a number of animals.

The model may say. Otherwise only a stage that may be negative can, and it is plain that it does if
a survey counts its exponential, or its own equation has that or another logarithm as a term, or it
is surveyed as it is under a name such as "log_size".
"""

import re
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from popssm.errors import ModelError
from popssm.language.distribution import Distribution
from popssm.language.expressions import Apply, Expr, Named, Pick, is_op
from popssm.language.node import walk
from popssm.steps.derivatives import signed_terms
from popssm.steps.flows import Carried, Collapse, Count, Flow, Local, State, Tally, terms_of

if TYPE_CHECKING:
    from popssm.steps.cycle import LifeCycle

_CALLED_LOG = re.compile(r"(log|ln|Log|Ln)([_ .(-]|[A-Z]|n$|$)|.*[_ .](log|ln)$")
_SUMS = ("add", "total", "by_site", "maximum")


def logarithms(cycle: "LifeCycle") -> tuple[frozenset[str], frozenset[str]]:
    """The stages that hold logarithms, and those that might, though nothing says so."""
    if (said := cycle.description.log_stages) is not None:
        for arrow in cycle.arrows:
            counted = arrow.kind != "replace" and arrow.source is not None
            if clash := set(said) & ({arrow.source, arrow.target} if counted else cycle.whole):
                raise ModelError(
                    f"The stage {min(clash)!r} holds a logarithm, but a block counts the animals "
                    "in it. A logarithm changes only by Dynamics, with continuous noise."
                )
        return frozenset(said), frozenset()
    logs, unclear = set[str | None](), dict[str, list[Expr]]()
    laws = [law for law in cycle.count_laws.values() if cycle.signed]
    surveyed = {x for law in laws for x in _sizes(cycle, law._mean(), law._support[0] is not None)}
    plainly = {x for law in laws for x, logged in _sizes(cycle, law._mean(), True) if not logged}
    for state in cycle.states:
        stage = state.stage
        if stage not in cycle.signed or (stage, False) in surveyed:
            continue
        nodes = walk([cycle.step[state]], partial(_is_other, cycle, stage))
        own = {x for node in nodes if is_op(node, "exp") for x in _sizes(cycle, node, False)}
        named = _CALLED_LOG.match(stage) and (stage in plainly or (not laws and not cycle.whole))
        if (stage, True) in surveyed or named:
            logs.add(stage)
        elif not any(_is_per_animal(cycle, node) for node in nodes):
            if (stage, True) in own:
                logs.add(stage)
            else:
                unclear[stage] = nodes
    while more := [x for x in unclear if x not in logs and _adds_log(cycle, unclear[x], logs)]:
        logs.update(more)
    perhaps = (stage for stage, nodes in unclear.items() if any(map(_is_shift, nodes)))
    return frozenset(filter(None, logs)), frozenset(perhaps) - logs


def stage_of(cycle: "LifeCycle", count: Count) -> str | None:
    """The stage that a state is, or that a flow goes to."""
    if isinstance(count, State):
        return count.stage
    if isinstance(count, Flow):
        return next((x.target for x in cycle.arrows if x.flow == count.serial), None)
    stages = {stage_of(cycle, term) for term in terms_of(cycle.step[count])}
    return stages.pop() if len(stages) == 1 else None


def _is_other(cycle: "LifeCycle", stage: str, node: object) -> bool:
    return isinstance(node, Flow) and stage_of(cycle, node) != stage


def _sizes(cycle: "LifeCycle", expr: Expr, positive: bool) -> Iterator[tuple[str | None, bool]]:
    """The stages that a number is a multiple of, and whether that is of their exponentials.

    A multiple of a stage itself tells something only if the number must be `positive`.
    """
    if isinstance(expr, Named | Local | Pick | Collapse):
        yield from _sizes(cycle, expr.expr, positive)
    elif isinstance(expr, Tally | Carried) and positive:
        yield from ((stage_of(cycle, term), False) for term in terms_of(expr))
    elif isinstance(expr, Apply):
        varying = [arg for arg in expr.args if arg._stateful]
        scaled = expr.op == "multiply" or (expr.op == "divide" and expr.args[0]._stateful)
        if expr.op in (*_SUMS, "log") or (scaled and len(varying) == 1):
            for arg in varying:
                yield from _sizes(cycle, arg, positive or expr.op == "log")
        elif expr.op == "exp":
            terms = [term for term in signed_terms(expr.args[0], True) if term[0]._stateful]
            if len(terms) == 1 and terms[0][1] > 0:
                size = terms[0][0]
                while isinstance(size, Pick | Collapse):
                    size = size.expr
                yield from ((stage_of(cycle, term), True) for term in terms_of(size))
                if is_op(size, "log"):
                    yield from _sizes(cycle, size, True)


def _is_shift(node: object) -> bool:
    """A logarithm changes by what is added to it, and that does not grow with it."""
    if isinstance(node, Flow) and isinstance(node.law, Distribution):
        return not all(arg._stateful for arg in node.law._args)
    adds = isinstance(node, Apply) and node.op in ("add", "subtract")
    return adds and len({arg._stateful for arg in node.args}) == 2  # type: ignore[attr-defined]


def _is_per_animal(cycle: "LifeCycle", node: object) -> bool:
    """Whether it is a stage times a rate that changes smoothly with abundance, as in crowding."""
    if not isinstance(node, Apply) or node.op not in ("multiply", "divide"):
        return False
    orders = [node.args, node.args[::-1]] if node.op == "multiply" else [node.args]
    return any(
        rate._stateful
        and any(not logged for _, logged in _sizes(cycle, size, True))
        and not any(is_op(x, "step") for x in walk([rate]))
        for size, rate in orders
    )


def _adds_log(cycle: "LifeCycle", nodes: list[Expr], logs: set[str | None]) -> bool:
    """Whether a stage is drawn around the logarithm of some animals, plus other things."""
    laws = (x.law for x in nodes if isinstance(x, Flow))
    means = (law._mean() if isinstance(law, Distribution) else law for law in laws)
    return any(
        (is_op(term, "log") and term._stateful)
        or (isinstance(term, Tally) and {stage_of(cycle, x) for x in term.terms} <= logs)
        for mean in means
        for term, sign in signed_terms(mean, True)
        if sign > 0
    )
