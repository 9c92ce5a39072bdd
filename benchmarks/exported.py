"""Each study's exported folder, run by its own run.py, beside `model.fit`.

    python -m benchmarks.exported [lapwing hoopoe salmon seals] [--keep DIR]

It needs CmdStan, and finds the real data as `popssm.datasets` does.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

import numpy as np

import popssm as ps

STUDIES = ("lapwing", "hoopoe", "salmon", "seals")
LIMIT = 0.15  # posterior SDs


def gaps(ours: ps.Fit, theirs: ps.Fit) -> dict[str, float]:
    """For each variable, the largest difference of means, in SDs. The labels must be the same."""
    a, b, over = ours.posterior, theirs.posterior, ("chain", "draw")
    blank = [x.isel(chain=0, draw=0).isnull() for x in (a, b)]
    if not (blank[0].identical(blank[1]) and ours.summary().index.equals(theirs.summary().index)):
        raise ValueError("The two fits are labelled differently.")
    sd = a.std(over, skipna=False)
    found = abs(a.mean(over) - b.mean(over)) / sd.where(sd > 1e-9 * abs(a.mean(over)))
    return {str(name): float(np.nan_to_num(x).max()) for name, x in found.items()}


def compared(study: str, folder: Path) -> bool:
    module = import_module(f"case_studies.{study}.model")
    model, data = module.model, module.load_data()
    model.export(data, folder)
    begun = time.perf_counter()
    subprocess.run([sys.executable, folder / "run.py"], check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - begun
    theirs = ps.from_stan(folder, folder / "output")
    ours = model.fit(data, engine="embedded", seed=1)
    found = gaps(ours, theirs)
    abundance, worst = found.pop("N"), max(found, key=found.__getitem__)
    print(
        f"| {study} | {theirs.method} | {found[worst]:.3f} ({worst}) | {abundance:.3f} | "
        f"{theirs.summary()['ess_bulk'].min():,.0f} | {seconds:.0f} |",
        flush=True,
    )
    return max(found[worst], abundance) < LIMIT


def main() -> int:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("studies", nargs="*", default=STUDIES, help=", ".join(STUDIES))
    parser.add_argument("--keep", type=Path, help="a folder for the exports, and their executables")
    given = parser.parse_args()
    print(
        "| study | method | parameters, SDs | abundance, SDs | least effective size | run.py, s |"
    )
    print("| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        passed = [compared(name, (given.keep or Path(scratch)) / name) for name in given.studies]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
