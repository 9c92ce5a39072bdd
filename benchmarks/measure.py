"""Running one measurement in a process of its own."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

MEGABYTE = 1e6 if sys.platform == "darwin" else 1e6 / 1024  # in the units of ru_maxrss
QUICK: dict[str, Any] = {"draws": 20, "warmup": 20}  # enough to show that a benchmark runs


class Finished(NamedTuple):
    output: str
    wall: float
    peak: float  # megabytes, of the largest single process


def run_command(command: Sequence[str], **environment: str) -> Finished:
    start = time.perf_counter()
    root, env = Path(__file__).parents[1], os.environ | environment
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=root, env=env) as child:
        output = child.stdout.read() if child.stdout else ""
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed.")
    return Finished(output, time.perf_counter() - start, usage.ru_maxrss / MEGABYTE)


def cold(function: Callable[..., dict[str, Any]], *args: Any, **env: str) -> dict[str, Any]:
    """A function's figures from a fresh process, with that process's wall time and peak memory."""
    module = sys.modules[function.__module__].__spec__  # its name, even if it runs as a script
    assert module
    job = json.dumps([module.name, function.__name__, args])
    done = run_command([sys.executable, "-m", __name__, job], **env)
    return json.loads(done.output.splitlines()[-1]) | {"wall": done.wall, "peak": done.peak}


def over_seeds(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The mean cost and yield of some runs, with the worst R-hat. The rest is the first run's."""
    means = {key: mean(run[key] for run in runs) for key in ("ess", "cpu", "divergent")}
    return runs[0] | means | {"rhat": max(run["rhat"] for run in runs)}


def cpu_seconds() -> float:
    """Of this process and of all the children that it has waited for."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


if __name__ == "__main__":
    module, name, arguments = json.loads(sys.argv[1])
    print(json.dumps(getattr(import_module(module), name)(*arguments)))
