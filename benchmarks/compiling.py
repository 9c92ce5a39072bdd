"""The cost of compiling for CmdStan, with popssm's lighter C++ and with stanc's own.

python -m benchmarks.compiling [lapwing] [hoopoe] [seals]
"""

import sys
import tempfile
from importlib import import_module
from unittest import mock

from benchmarks.baselines import FOLDER
from benchmarks.measure import cold, cpu_seconds, table


def compiled(name: str, handwritten: bool, lighter: bool) -> dict[str, float]:
    from popssm.engines import adapter
    from popssm.engines.build_cache import executable
    from popssm.engines.installation import find_cmdstan
    from popssm.stan.render import render
    from popssm.steps.choice import choose_method

    if handwritten:
        code = (FOLDER / f"{name}.stan").read_text()
    else:
        cycle = import_module(f"case_studies.{name}.model").model._cycle
        code = render(cycle, choose_method(cycle)[0], tuned=True).code
    installation, start = find_cmdstan(), cpu_seconds()
    with mock.patch.object(adapter, "lightened", adapter.lightened if lighter else str):
        executable(code, installation)
    return {"cpu": cpu_seconds() - start}


def main(names: list[str]) -> None:
    rows = []
    for name in names:
        for handwritten in (False, True):
            row = [f"{name}, {'hand-written' if handwritten else 'popssm'}"]
            for lighter in (True, False):
                with tempfile.TemporaryDirectory() as cache:
                    run = cold(compiled, name, handwritten, lighter, POPSSM_CACHE=cache)
                row += [f"{run['cpu']:.0f}", f"{run['peak']:,.0f}"]
            rows.append(row)
    print(table(["program", "CPU, s", "peak, MB", "stanc's C++: CPU, s", "peak, MB"], rows))


if __name__ == "__main__":
    main(sys.argv[1:] or ["seals"])
