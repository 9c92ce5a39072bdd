"""popssm beside JAGS and hand-written Stan, its growth with size, and its start-up time.

    python -m benchmarks [--shared ../shared] [--only efficiency checking growth startup]

The baselines and the real data are read from the shared folder. Every measurement runs in a
fresh process, so run this on an idle machine.
"""

import argparse
import os
import platform
import sys
from pathlib import Path

from benchmarks import efficiency, growth
from benchmarks.measure import run_command, table

PARTS = ("efficiency", "checking", "growth", "startup")


def startup() -> str:
    model = Path(__file__).parents[1] / "case_studies" / "seals" / "model.py"
    commands = {
        "python, doing nothing": ["-c", "pass"],
        "popssm --help": ["-m", "popssm", "--help"],
        "popssm code (seals)": ["-m", "popssm", "code", str(model)],
    }
    rows = [
        [name, f"{min(run_command([sys.executable, *words]).wall for _ in range(5)):.2f}"]
        for name, words in commands.items()
    ]
    return table(["command", "wall, s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--models", nargs="+", choices=efficiency.MAIN, default=efficiency.MAIN)
    parser.add_argument("--repeats", type=int, default=3, help="seeds for each Stan fit")
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # idle BLAS threads spin, and would count as CPU time
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    os.environ["POPSSM_DATA"] = str(options.shared / "data")
    if "efficiency" in options.only:
        if not (options.shared / "baselines").is_dir():
            parser.error(f"{options.shared} has no baselines folder; give it with --shared.")
        for model in options.models:
            print(efficiency.compare(model, options.shared / "baselines", options.repeats))
    if "checking" in options.only:
        print(efficiency.cost_of_checking(list(options.models), options.repeats))
    if "growth" in options.only:
        print(growth.report())
    if "startup" in options.only:
        print(startup())


if __name__ == "__main__":
    main()
