"""python -m benchmarks.truth [--models 200] [--method auto] [--keep FOLDER]"""

import argparse
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

import numpy as np

from benchmarks.truth.cases import random_case
from benchmarks.truth.direct import simulated_posterior
from benchmarks.truth.forward import posterior
from benchmarks.truth.trial import CLOSE, SHIFT, SPREAD, Outcome, trial


def run(seed: int, method: str, keep: Path | None) -> Outcome:
    case, file = random_case(seed), keep and keep / f"{seed}.npz"
    if file and file.exists():
        truth = dict(np.load(file))
    else:
        truth = simulated_posterior(case) or posterior(case)
        if file:
            np.savez(file, allow_pickle=False, **truth)
    found = trial(case, truth, method=method)
    sizes = " ".join(f"{x:.2f}" for x in (*found.shifts, *found.spreads))
    verdict = f"{found.method} {found.status} {found.claimed or 0:.2f} {found.seconds:.0f} s"
    print(seed, sizes, verdict, "|", case.describe(), *found.warnings, flush=True)
    return found


def summary(found: list[Outcome]) -> str:
    rows = {
        f"off by {SHIFT} SD or {SPREAD:.0%} in spread": [x.off for x in found],
        "off, with no warning": [x.off and not x.warnings for x in found],
        "right, but warned": [bool(x.warnings) and not x.off for x in found],
        f"parameters within {CLOSE} SD": [x.shifts[0] <= CLOSE for x in found],
        f"abundance within {CLOSE} SD": [x.shifts[1] <= CLOSE for x in found],
        f"both within {CLOSE} SD": [max(x.shifts) <= CLOSE for x in found],
    }
    lines = [f"| {name} | {sum(x)} | {np.mean(x):.1%} |" for name, x in rows.items()]
    statuses = dict(Counter(x.status for x in found))
    seconds = np.quantile([x.seconds for x in found], [0.5, 0.9, 1]).round(1).tolist()
    return "\n".join([*lines, f"{statuses}; median, 90th percentile and most CPU s: {seconds}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the exact posteriors")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    if given.keep:
        given.keep.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(given.workers) as pool:
        work = partial(run, method=given.method, keep=given.keep)
        print(summary(list(pool.map(work, range(given.first, given.first + given.models)))))
