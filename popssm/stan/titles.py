"""Names and comments for what the user did not name."""

from collections.abc import Callable

from popssm.language.distribution import Distribution
from popssm.language.distributions import LogNormal
from popssm.language.expressions import Apply, antilog, apply, exp
from popssm.language.node import Node, find, nodes_in
from popssm.language.operations import ELEMENTWISE
from popssm.language.parameters import Unknown
from popssm.steps.cycle import LifeCycle
from popssm.steps.derivatives import known_as
from popssm.steps.flows import Local, Scatter
from popssm.steps.ledger import title

_SHORT = 3  # operations
_MOST_USES = 4
_NOUNS = {"add": "sum", "subtract": "difference", "multiply": "product", "exp": "factor"}
_NOUNS |= {"divide": "ratio", "share": "share", "sqrt": "root", "maximum": "floored"}


def argument_titles(cycle: LifeCycle) -> dict[Node, str]:
    """The arguments of every distribution, by their roles, as in `count_sigma`."""
    laws = [(flow.title, flow.law) for flow in [*cycle.initial_flows, *cycle.flows]]
    laws += [(survey.name, survey.distribution) for survey in cycle.series]
    titles: dict[Node, str] = {}
    for owner, law in laws:
        if isinstance(law, Distribution) and not isinstance(law, Scatter):
            roles = dict(zip(law._rules, law._args, strict=True))
            if isinstance(law, LogNormal):
                variance = law.sigma**2
                roles |= {"median": antilog(law.mu), "log_var": variance}
                roles |= {"mean_over_median": exp(variance / 2), "cv2": apply("expm1", variance)}
            for role, arg in roles.items():
                titles.setdefault(arg, f"{owner}_{role}")
    return titles


def term_title(node: Node, whole: str) -> str:
    """For a part of some `whole`, by the kind of thing that it is."""
    return known_as(node) or f"{whole}_{_NOUNS.get(getattr(node, 'op', ''), 'part')}"


def is_short(node: Node, is_variable: Callable[[Node], bool]) -> bool:
    """Whether it is a rate, or a term with no name, of only a few operations."""

    if isinstance(node, Local) and node.rate and "pair" not in node._dims:
        node = node.expr
    elif not isinstance(node, Apply):
        return False
    waiting, operations = [node], 0
    while waiting and operations < _SHORT:
        if isinstance(part := waiting.pop(), Apply) and not is_variable(part):
            operations += part.op in ELEMENTWISE
            waiting += part.args
    return operations < _SHORT


def uses(cycle: LifeCycle, unknown: Unknown) -> str:
    """Where a parameter acts."""
    model = cycle.description
    priors = [(f"the prior of {x.name}", x._children) for x in cycle.unknowns]
    parts = [("the initial state", tuple(nodes_in(model.initial)))]
    parts += [(title(process), (process,)) for process in model.processes]
    parts += [(repr(observation.name), (observation,)) for observation in model.observations]
    for places in (priors, parts):
        names = ([x.name for x in find(Unknown, roots)] for _, roots in places)
        found = [x for (x, _), own in zip(places, names, strict=True) if unknown.name in own]
        if found := list(dict.fromkeys(found)):
            more = f" and {len(found) - _MOST_USES} more" * (len(found) > _MOST_USES)
            return f"in {', '.join(found[:_MOST_USES])}{more}"
    return "only reported"
