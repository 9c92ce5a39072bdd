"""How time and memory grow with the years, sites or marked animals, and with the number of ages.

The first model is an integrated one on simulated data: two stages at sites that do not interact,
with density dependence, year effects, counts and recaptures. The second is in `senescence`. A
gradient's memory is the rise in the process's peak from preparing the program on the embedded
engine and taking gradients.
"""

import math
import resource
import time
from contextlib import suppress
from pathlib import Path
from statistics import linear_regression
from typing import Any

from benchmarks.hard.cost import default_fit
from benchmarks.measure import MEGABYTE, cold, table

BASE = {"years": 40, "sites": 8, "animals": 10_000}
AGES = (10, 30, 100)
_METHODS = ("kalman", "latent")
_SECONDS = 8


def _case(years: int, sites: int, animals: int) -> tuple[Any, Any]:
    import numpy as np
    import pandas as pd

    import popssm as ps

    names = [f"site {number}" for number in range(sites)]
    wobble = ps.RandomEffect("wobble", ps.Param("sd", ps.HalfNormal(0.3)))
    survival = ps.inv_logit(ps.Param("logit_survival", ps.Normal(0.5, 0.5)) + wobble)
    crowding = 1 + ps.N() / ps.Param("capacity", ps.LogNormal(6, 0.3), by="site")
    model = ps.Model(
        ["young", "adult"],
        sites=names,
        initial=ps.Normal(300, 50),
        processes=[
            ps.Birth({"adult": ps.Param("births", ps.LogNormal(0.7, 0.2)) / crowding}, "chick"),
            ps.Survival({...: survival}),
            ps.Ageing("chick", "young", "adult"),
        ],
        observations=[
            ps.Observe("count", ps.Poisson(ps.N("adult"))),
            ps.Recaptures("rings", survival=survival, detection=ps.Param("p", ps.Beta(2, 2))),
        ],
    )
    rng = np.random.default_rng(1)
    counts = pd.DataFrame(rng.poisson(300, (years, sites)), columns=names)
    rings = pd.DataFrame({"release_year": range(1600, 1599 + years), "released": animals // years})
    gaps = np.arange(1, years) - np.arange(1, years)[:, None]
    seen = rng.binomial(animals // years, np.where(gaps >= 0, 0.3 ** (np.abs(gaps) + 1.0), 0) / 2)
    rings = rings.join(pd.DataFrame(seen, columns=[str(1601 + t) for t in range(years - 1)]))
    return model, ps.Data(count=counts.assign(year=range(1600, 1600 + years)), rings=rings)


def _gradient(model: Any, data: Any, method: str, quick: bool) -> dict[str, float]:
    import numpy as np

    from popssm.inference.stan.chains import Chains
    from popssm.inference.starts import prior_centre
    from popssm.numeric.problem import as_run_by
    from popssm.stan.render import render
    from popssm.steps.choice import choose_method

    problem = model._problem(data)
    chosen, _ = choose_method(problem.cycle, method)
    problem = as_run_by(problem, chosen, False)
    chains = Chains(render(problem.cycle, chosen, False, tuned=True), problem, prior_only=False)
    centre, _ = prior_centre(chains.layout, np.random.default_rng(1))
    points, before = np.tile(centre, (10, 1)), _resident()
    density = chains.density()
    # Other work on the host evicts the shared cache for seconds at a time, so watch for longer.
    times, end = [], time.monotonic() + (0.1 if quick else _SECONDS)
    while time.monotonic() < end:
        start = time.process_time()
        heights, _ = density(points)
        times.append((time.process_time() - start) / len(points))
    if not np.isfinite(heights).all():
        raise RuntimeError("The density was rejected, so its time means nothing.")
    return {"seconds": min(times), "memory": _peak() - before}


def gradient(method: str, quick: bool, years: int, sites: int, animals: int) -> dict[str, float]:
    return _gradient(*_case(years, sites, animals), method, quick)


def gradient_of_ages(method: str, quick: bool, ages: int) -> dict[str, float]:
    from benchmarks.senescence import simulated

    return _gradient(*simulated(ages), method, quick)


def fit_of_ages(quick: bool, ages: int) -> dict[str, Any]:
    from benchmarks.senescence import simulated

    return default_fit(*simulated(ages), 1, quick)[1]


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MEGABYTE


def _resident() -> float:
    """The memory in use. Linux can forget an earlier peak, which would hide a small rise."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    return _peak()


def report(quick: bool) -> str:
    rows = []
    for method in _METHODS:
        base = cold(gradient, method, quick, *BASE.values())
        for size in [None, *BASE]:
            sizes = {name: n * (10 if name == size else 1) for name, n in BASE.items()}
            run = base if size is None else cold(gradient, method, quick, *sizes.values())
            rows.append(
                [
                    method,
                    ", ".join(f"{n:,} {name}" for name, n in sizes.items()),
                    *(f"{run['seconds'] * 1e6:,.0f}", f"{run['seconds'] / base['seconds']:.1f}"),
                    *(f"{run['memory']:.0f}", f"{run['memory'] / base['memory']:.1f}"),
                ]
            )
    return table(["method", "size", "gradient, µs", "growth", "memory, MB", "growth"], rows)


def exponent(sizes: list[int], costs: list[float]) -> float:
    """The power of the size that fits best, by least squares on the log scale."""
    return linear_regression([*map(math.log, sizes)], [*map(math.log, costs)]).slope


def with_ages(sizes: list[int], quick: bool) -> str:
    def growing(label: str, costs: list[float], digits: int = 0) -> list[str]:
        power = f"{exponent(sizes, costs):.2f}" if len(sizes) > 1 else ""
        return [label, *(f"{cost:,.{digits}f}" for cost in costs), power]

    rows = []
    for method in _METHODS:
        times = [cold(gradient_of_ages, method, quick, ages)["seconds"] * 1e6 for ages in sizes]
        rows.append(growing(f"`{method}` gradient, µs", times))
    fits = [cold(fit_of_ages, quick, ages) for ages in sizes]
    rows.append(growing("default fit, CPU s", [fit["cpu"] for fit in fits], 1))
    rows.append(growing("its peak, MB", [fit["peak"] for fit in fits]))
    rows.append(["its method", *(fit["method"] for fit in fits), ""])
    rows.append(["its ESS", *(f"{fit['ess']:,.0f}" for fit in fits), ""])
    rows.append(["it warned", *("yes" if fit["warned"] else "no" for fit in fits), ""])
    return table(["", *(f"{ages} ages" for ages in sizes), "exponent"], rows)
