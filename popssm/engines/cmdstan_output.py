"""Reading what CmdStan writes: its CSV files of draws, and the messages on its console."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from popssm.engines.protocol import SAMPLER_STATS, Draws, sampler_stats
from popssm.errors import EngineError

# The echo of the command line, progress, timing, and the padding around a rejected proposal.
_ROUTINE = re.compile(
    r"\s*\w+( = .*)?$|Iteration:|Gradient evaluation took|1000 transitions|Adjust your"
    r"|Informational Message|If this warning occurs|but if this warning|.* seconds \("
)


def read_table(path: Path) -> tuple[list[str], np.ndarray, list[str]]:
    """The column names, rows and comments of a Stan CSV file."""
    rows, comments = [], []
    with path.open(encoding="utf-8", errors="replace") as lines:
        for line in lines:
            if line.startswith("#"):
                comments.append(line[1:].strip())
            elif line.strip():
                rows.append(line)
    names = rows[0].strip().split(",") if rows else []
    try:
        values = np.loadtxt(rows[1:], delimiter=",", ndmin=2) if rows[1:] else np.empty((0, 0))
        return names, values.reshape(len(values), len(names)), comments
    except ValueError as error:
        raise EngineError(f"CmdStan's output is damaged (is the disk full?): {error}") from None


def read_draws(paths: Sequence[Path], *, draws: int, dense: bool) -> Draws:
    """The draws of one run, from one file per chain."""
    columns: dict[str, np.ndarray] = {}
    metrics = []
    for chain, path in enumerate(paths):
        names, values, comments = read_table(path)
        if len(values) != draws:
            raise EngineError(f"CmdStan wrote {len(values)} of {draws} draws in chain {chain + 1}.")
        for name, (start, dims) in _layout(names).items():
            if chain == 0:
                columns[name] = np.empty((len(paths), draws, *dims))
            # Stan lists elements with the first index changing fastest.
            block = values[:, start : start + int(np.prod(dims))]
            columns[name][chain] = block.reshape((draws, *dims), order="F")
        metrics.append(_inverse_metric(path, comments, dense))
    variables = {name: value for name, value in columns.items() if name not in SAMPLER_STATS}
    return Draws(variables, sampler_stats(columns), np.array(metrics))


def _layout(names: Sequence[str]) -> dict[str, tuple[int, tuple[int, ...]]]:
    """Each variable's first column and dimensions; the latter are its last column's indices."""
    layout: dict[str, tuple[int, tuple[int, ...]]] = {}
    for column, label in enumerate(names):
        name, *indices = label.split(".")
        layout[name] = (layout[name][0] if name in layout else column, tuple(map(int, indices)))
    return layout


def _inverse_metric(path: Path, comments: Sequence[str], dense: bool) -> np.ndarray:
    exact = path.with_name(f"{path.stem}_metric.json")  # CmdStanPy 2 asks for this file
    if exact.is_file() and exact.stat().st_size:
        return np.array(json.loads(exact.read_text())["inv_metric"], dtype=float)
    for line, comment in enumerate(comments):
        if comment.endswith("inverse mass matrix:"):
            rows = comments[line + 1].count(",") + 1 if dense else 1
            matrix = np.loadtxt(comments[line + 1 : line + 1 + rows], delimiter=",", ndmin=2)
            return matrix if dense else matrix[0]
    raise EngineError("CmdStan's output holds no inverse metric.")


def complaints(console: str) -> str:
    """Stan's last few messages, without the routine ones and without repeats."""
    lines = [line.strip() for line in console.splitlines()]
    kept = [line for line in reversed(lines) if line and not _ROUTINE.match(line)]
    return "\n".join(reversed(list(dict.fromkeys(kept))[:8]))


def generation_failures(console: str) -> list[str]:
    """The errors in generated quantities, which Stan answers with NaN before carrying on.

    They are the only exceptions that are not announced as a rejected proposal or start.
    """
    failures, announced = [], False
    for line in console.splitlines():
        if line.startswith(("Informational Message", "Rejecting initial value")):
            announced = True
        elif line.startswith("Exception:"):
            if not announced:
                failures.append(line)
            announced = False
        elif line.startswith("Iteration:"):
            announced = False
    return failures
