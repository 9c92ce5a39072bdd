"""What makes a whole model unusable, though each of its parts is sound."""

from itertools import permutations

from popssm.errors import ModelError, listed
from popssm.language.expressions import ZERO, Named
from popssm.language.node import Node, walk
from popssm.language.parameters import Unknown
from popssm.language.processes import Transition
from popssm.steps.description import Description
from popssm.steps.identity import check_stayers
from popssm.steps.ledger import Ledger


def check_transitions(description: Description) -> None:
    for process in description.processes:
        for stage, shares in process.moves.items() if isinstance(process, Transition) else ():
            check_stayers(type(process).__name__, stage, shares)


def check_names(description: Description) -> None:
    seen: dict[str, Node] = {}
    for node in walk([description]):
        if isinstance(node, Unknown | Named) and seen.setdefault(node.name, node) != node:
            first, second = (Node.__repr__(one) for one in (seen[node.name], node))
            raise ModelError(
                f"Two different quantities are named {node.name!r}: {first} and {second}. "
                "Use one object in both places, or give them different names."
            )
    processes = [process.name for process in description.processes if process.name]
    observed = description.observations
    data_sets = [(x._name_among(observed), set((x.where or {}).items())) for x in observed]
    if twice := [name for name in processes if processes.count(name) > 1]:
        raise ModelError(f"Two processes are named {twice[0]!r}. Give them different names.")
    for (name, where), (other, narrower) in permutations(data_sets, 2):
        if name == other and where <= narrower:
            part = f" where {dict(sorted(narrower))}" if narrower else ""
            raise ModelError(f"{name!r} is observed twice{part}, which would count its data twice.")


def check_emptied(ledger: Ledger) -> None:
    for stage, size in ledger.now.items():
        if stage not in ledger.stages and size != ZERO:
            raise ModelError(
                f"The stage {stage!r} still holds animals at the end of the year, but is not in "
                f"stages: {listed(ledger.stages)}. Add it there, or move its animals on."
            )
