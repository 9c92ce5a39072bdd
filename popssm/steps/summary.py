"""What each process does, in a line, for the comments of a Stan program."""

from popssm.steps.cycle import LifeCycle
from popssm.steps.ledger import Arrow, title

_MOST = 12


def process_titles(cycle: LifeCycle) -> list[str]:
    titles = []
    for index, process in enumerate(cycle.processes):
        arrows = [arrow for arrow in cycle.arrows if arrow.process == index]
        parts = list(dict.fromkeys(map(_describe, arrows)))
        if len(parts) > _MOST:
            parts[_MOST - 1 :] = [f"and {len(parts) - _MOST + 1} more"]
        noisy = any(arrow.law is not None for arrow in arrows)
        joined = noisy and not any(flow.process == index for flow in cycle.flows)
        ending = "; drawn together with a later step" if joined else ""
        titles.append(f"{title(process)}: {', '.join(parts) or 'no animals'}{ending}")
    return titles


def _describe(arrow: Arrow) -> str:
    moved = arrow.source not in (None, arrow.target)
    return f"{arrow.source} -> {arrow.target}" if moved else arrow.target
