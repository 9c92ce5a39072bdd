"""Effective draws per CPU second: popssm, hand-written Stan and JAGS on the same models.

CPU time covers everything from the data in memory to the draws in memory, warm-up included; for
popssm that takes in the starting values, the state draws and the diagnostics. It leaves out
imports and C++ compilation, which count in the wall time from a cold start.
"""

import json
import shutil
import tempfile
import warnings
from importlib import import_module
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks.measure import cold, cpu_seconds, table

# The main parameters, under the baselines' names: all that do not vary by year.
MAIN = {
    "lapwing": ["b", "sigma"],
    "hoopoe": ["mphij", "mphia", "p", "pj", "mf1", "mf2", "mom", "sigma", "s"],
    "seals": ["alpha", "phia", "phij", "gdd", "gdist", "b", "psi"],
}
_CONVERGED = 1.05


def _figures(draws: Any, cpu: float, divergent: float = 0.0) -> dict[str, float]:
    """From draws of the main parameters: (chain, draw, parameter)."""
    from popssm.results.convergence import convergence

    bulk, _, rhat = convergence(draws.reshape(-1, draws.shape[-1]), len(draws))
    return {"ess": bulk.min(), "rhat": rhat.max(), "cpu": cpu, "divergent": divergent}


def _compiled(engine_name: str, code: str) -> Any:
    from popssm.engines import get_engine

    engine = get_engine(engine_name)
    if engine_name == "cmdstan":
        from popssm.engines.build_cache import executable
        from popssm.engines.installation import find_cmdstan

        executable(code, find_cmdstan())
    return engine


def with_popssm(name: str, engine: str, seed: int, verify: bool = True) -> dict[str, float]:
    import numpy as np

    for module in ("scipy.optimize", "scipy.special", "popssm.inference.fit"):
        import_module(module)
    study = import_module(f"case_studies.{name}.model")
    model, data = study.model, study.load_data()
    _compiled(engine, model.stan_code())
    warnings.simplefilter("ignore")
    start = cpu_seconds()
    fit = model.fit(data, engine=engine, seed=seed, progress=False, verify=verify)
    cpu = cpu_seconds() - start
    main = [fit.posterior[name] for name in model.parameters]
    columns = [x.values.reshape(*x.shape[:2], -1) for x in main if "year" not in x.dims]
    return _figures(np.concatenate(columns, -1), cpu, fit._record.sample_stats["diverging"].mean())


def _baseline(folder: str, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    data, inits = (Path(folder, name + suffix).read_text() for suffix in (".json", ".inits.json"))
    return json.loads(data), json.loads(inits)


def with_handwritten(name: str, engine_name: str, seed: int, folder: str) -> dict[str, float]:
    """Stan's own warm-up, from the baseline's starting values, with the better of its metrics."""
    import numpy as np

    from popssm.engines import Settings

    code, (data, inits) = Path(folder, f"{name}.stan").read_text(), _baseline(folder, name)
    years = data.get("T", 1)
    rest: dict[str, dict[str, Any]] = {
        "hoopoe": {"p": 0.7, "pj": 0.6, "sigma": 5.0}
        | {z: np.zeros(years - 1) for z in ("zj", "za", "zo")}
        | {z: np.zeros(years) for z in ("z1", "z2")},
        "seals": {"z0": np.zeros((4, 7)), "z": np.zeros((years, 4, 8))},
    }
    starts = [inits | rest.get(name, {})] * 4
    settings = Settings(seed=seed, inits=starts, metric="dense" if name == "lapwing" else "diag")
    engine = _compiled(engine_name, code)
    start = cpu_seconds()
    draws = engine.sample(code, data, settings)
    cpu = cpu_seconds() - start
    columns = [draws.variables[variable].reshape(4, settings.draws, -1) for variable in MAIN[name]]
    return _figures(np.concatenate(columns, -1), cpu, draws.stats["diverging"].mean())


def with_jags(name: str, folder: str) -> dict[str, float]:
    from benchmarks import jags

    data, inits = _baseline(folder, name)
    draws, cpu = jags.sample(Path(folder, f"{name}.jags"), data, inits, MAIN[name])
    return _figures(draws, cpu)


def engines_found() -> dict[str, float]:
    from popssm.engines import get_engine

    return {"cmdstan": get_engine("auto").name == "cmdstan"}


def _engines() -> list[str]:
    # Asked of another process: a child inherits its parent's peak, so the parent must stay small.
    return ["embedded", "cmdstan"] if cold(engines_found)["cmdstan"] else ["embedded"]


def _repeated(repeats: int, function: Any, name: str, engine: str, *more: str) -> dict[str, float]:
    """Means over seeds, the worst R-hat, and the wall time and memory with nothing cached."""
    with tempfile.TemporaryDirectory() as cache:
        seeds = range(1, repeats + 1)
        runs = [cold(function, name, engine, seed, *more, POPSSM_CACHE=cache) for seed in seeds]
    means = {key: mean(run[key] for run in runs) for key in ("ess", "cpu", "divergent")}
    return runs[0] | means | {"rhat": max(run["rhat"] for run in runs)}


def compare(name: str, baselines: Path, repeats: int) -> str:
    results, folder = {}, str(baselines)
    for engine in _engines():
        results[f"popssm, {engine}"] = _repeated(repeats, with_popssm, name, engine)
        results[f"hand-written, {engine}"] = _repeated(
            repeats, with_handwritten, name, engine, folder
        )
    if shutil.which("jags"):
        results["JAGS"] = cold(with_jags, name, folder)
    speed = {who: run["ess"] / run["cpu"] for who, run in results.items()}
    doubt = " (JAGS not converged)" * (results.get("JAGS", {}).get("rhat", 1) > _CONVERGED)
    rows = []
    for who, run in results.items():
        ours = who.startswith("popssm")
        by_hand = speed.get(who.replace("popssm", "hand-written"))
        rows.append(
            [
                who,
                f"{speed[who]:,.0f}" if speed[who] >= 100 else f"{speed[who]:.3g}",
                f"{speed[who] / speed['JAGS']:,.0f}{doubt}" if ours and "JAGS" in speed else "",
                f"{speed[who] / by_hand:.2f}" if ours and by_hand else "",
                f"{run['ess']:,.0f}",
                f"{run['rhat']:.3f}",
                "" if who == "JAGS" else f"{run['divergent']:.2%}",
                *(f"{run['cpu']:.1f}", f"{run['wall']:.1f}", f"{run['peak']:,.0f}"),
            ]
        )
    header = [name, "ESS / CPU s", "× JAGS", "× hand-written", "ESS", "R-hat", "divergent"]
    missing = "" if "JAGS" in speed else "JAGS was not found; on Debian, install `jags`.\n"
    return table([*header, "CPU, s", "cold wall, s", "peak, MB"], rows) + missing


def cost_of_checking(names: list[str], repeats: int) -> str:
    """The same seeds with and without `verify`, in turn, so that Stan does the same work."""
    rows = []
    for name in names:
        pairs = [
            [cold(with_popssm, name, "embedded", seed, verify)["cpu"] for verify in (False, True)]
            for seed in range(1, repeats + 1)
        ]
        bare, whole = (mean(own) for own in zip(*pairs, strict=True))
        rows.append([name, f"{bare:.1f}", f"{whole - bare:+.1f}", f"{whole / bare - 1:+.0%}"])
    return table(["model", "CPU without the check, s", "added, s", "added"], rows)
