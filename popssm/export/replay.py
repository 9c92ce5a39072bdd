"""Whether some draws came from a program and its data.

A CSV file names neither for certain. So the program is evaluated again at a few draws of each
chain, and must give the same log density, but for a constant, and the same outputs. What rounding
in the file and random numbers can explain is measured, by evaluating it again nearby.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from popssm.engines import Draws, Engine, Settings, tuner
from popssm.errors import DataError, EngineError, listed
from popssm.export.source import Source
from popssm.export.stan_csv import Run
from popssm.language.operations import Array

Point = dict[str, Array]  # the parameters, under Stan's names
Replays = list[list[dict[str, Array]]] | str  # by chain and draw, or why there are none

_TRIED, _WANTED, _NEARBY = 12, 6, 2  # draws of each chain, and points around each
_MOST_DIGITS = 10  # on which two builds of Stan can be asked to agree
_MARGIN = 3.0


def evaluated(
    engine: Engine, code: str, data: Mapping[str, Any], points: Sequence[Point], seed: int = 0
) -> Draws:
    """The outputs at some points, as chains of one draw whose step goes nowhere."""
    still = Settings(len(points), 1, 0, seed, max_treedepth=1, step_size=1e-14, inits=list(points))
    return engine.sample(code, data, still)


def point_at(source: Source, draws: Draws, chain: int, draw: int) -> Point:
    """Stan writes nothing for a parameter of size zero."""
    found = draws.variables
    return {x: found[x][chain, draw] if x in found else np.zeros(0) for x in source.parameters}


def check_run(
    source: Source, data: Mapping[str, Any], run: Run, title: str, edited: bool
) -> str | None:
    """Refuse a run of anything else. Gives the reason if that could not be told."""
    if any(x.endswith("_rng") for x in source.blocks.get("transformed data", ())):
        return "its transformed data are random"
    step = max(run.draws.stats["lp"].shape[1] // _TRIED, 1)
    few = replace(run, draws=run.draws.some(slice(0, step * _TRIED, step)))
    for code in (source.code, source.before("generated quantities")):
        chains = _apart(code, data, few) if edited else _replays(code, data, few)
        if not isinstance(chains, str) and all(chains):
            break
    if isinstance(chains, str):
        return chains
    if not all(chains):
        drawn = (x for name, x in run.draws.variables.items() if name in source.parameters)
        rounded = any((x == np.round(x)).mean() > 0.001 for x in drawn)
        if rounded or not all(x.plain or x.kind == "simplex" for x in source.parameters.values()):
            return "its parameters are rounded too far for Stan to take them back"
        raise _mismatch(title, f"the program rejects the draws in {run.files[chains.index([])]}")
    owner = np.repeat(np.arange(len(chains)), [len(x) for x in chains])
    for name in chains[0][0]:
        seen, again, *nearby = np.stack([x[name] for chain in chains for x in chain], 1)
        with np.errstate(invalid="ignore"):
            slack = np.nan_to_num(np.abs(nearby - again), posinf=np.inf).max((0, 1))
            slack = _MARGIN * (slack + _rounding(seen, run.digits).max(0)) + 1e-8
            gaps = seen - again - (np.median(seen - again) if name == "lp__" else 0)
            off = np.abs(gaps) > slack
        for chain, path in enumerate(run.files):
            share = off[owner == chain].mean(0)
            if name == "lp__" and share >= 0.5:
                raise _mismatch(title, f"the log density in {path} is not this program's")
            if (share == 1).any() and (owner == chain).sum() >= _WANTED:
                raise _mismatch(title, f"{name!r} in {path} is not what this program gives")
    return None


def check_variables(source: Source, data: Mapping[str, Any], draws: Draws, title: str) -> None:
    found = {name.split(".")[0].split(":")[0] for name in draws.variables}
    if extra := sorted(found - source.outputs.keys()):
        raise _mismatch(title, f"the run has {listed(extra, 5)}, which the program lacks")
    # One whose size is not known here may be absent because it is empty.
    absent = [
        name
        for name, declared in source.outputs.items()
        if name not in found and all(size_of(dim, data) for dim in declared.dims)
    ]
    if absent:
        raise _mismatch(title, f"the run lacks {listed(absent, 5)}")
    for name in found & draws.variables.keys():
        shape, dims = draws.variables[name].shape[2:], source.outputs[name].dims
        if any(size_of(dim, data) not in (None, n) for dim, n in zip(dims, shape, strict=False)):
            raise _mismatch(title, f"{name!r} has another size in the run, {list(shape)}")


def size_of(dim: str, data: Mapping[str, Any]) -> int | None:
    """A declared length, if it is a number or an item of data, perhaps less one."""
    stem = dim.removesuffix("-1")
    size = int(stem) if stem.isdecimal() else data.get(stem)
    return int(size) - (stem != dim) if isinstance(size, int | np.integer) else None


def _mismatch(title: str, why: str) -> DataError:
    return DataError(
        f"This run is not of {title}: {why}. It is the output of another program or of other "
        "data, or one of these has changed since. Run Stan again."
    )


def _apart(code: str, data: Mapping[str, Any], run: Run) -> Replays:
    """In a process of its own, as stanli can crash on a program that CmdStan ran well."""
    script = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as x; x._serve()"
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "job")).write_bytes(pickle.dumps((code, dict(data), run)))
        command = [sys.executable, "-c", script, *sys.path]
        done = subprocess.run(command, input=bytes(path), capture_output=True, check=False)
        return "Stan crashed on it" if done.returncode else pickle.loads(path.read_bytes())


def _serve() -> None:
    path = Path(os.fsdecode(sys.stdin.buffer.read()))
    path.write_bytes(pickle.dumps(_replays(*pickle.loads(path.read_bytes()))))


def _replays(code: str, data: Mapping[str, Any], run: Run) -> Replays:
    try:
        (engine := tuner()).density(code, data)
    except EngineError as error:
        return " ".join(str(error).split())[:300].rstrip(".")
    return [_replayed(engine, Source(code), data, run, i) for i in range(len(run.files))]


def _replayed(
    engine: Engine, source: Source, data: Mapping[str, Any], run: Run, chain: int
) -> list[dict[str, Array]]:
    """For some draws, each output as it is in the file, at the draw, and at points nearby."""
    rng, draws, found = np.random.default_rng(chain), run.draws, list[dict[str, Array]]()
    for draw in range(draws.stats["lp"].shape[1]):
        point = point_at(source, draws, chain, draw)
        points = [point] + [
            {
                k: x + rng.choice([-1, 1], x.shape) * _rounding(x, run.digits)
                for k, x in point.items()
            }
            for _ in range(_NEARBY)
        ]
        for name in (k for k, x in source.parameters.items() if x.kind == "simplex"):
            for one in points:
                one[name] = one[name] / one[name].sum(-1, keepdims=True)
        try:
            again = evaluated(engine, source.code, data, points, int(rng.integers(2**31)))
        except EngineError:  # rounding may have put it on a bound
            continue
        ours, theirs = ({"lp__": x.stats["lp"]} | x.variables for x in (again, draws))
        shared = (k for k in ours if k in theirs and ours[k].shape[2:] == theirs[k].shape[2:])
        found.append({k: np.r_[theirs[k][None, chain, draw], ours[k][:, 0]] for k in shared})
        if len(found) == max(_WANTED, _TRIED // len(run.files)):
            break
    return found


def _rounding(x: Array, digits: int) -> Array:
    """Half a unit in the last place that was written."""
    with np.errstate(all="ignore"):
        place = np.floor(np.log10(np.abs(x))) + 1 - min(digits, _MOST_DIGITS)
        return np.nan_to_num(10.0**place / 2, posinf=0)
