"""Effective draws per CPU second: popssm, hand-written Stan, JAGS and nimble on the same models.

CPU time covers everything from the data in memory to the draws in memory, warm-up included; for
popssm that takes in the starting values, the state draws and the diagnostics. It leaves out
imports and C++ compilation, which count in the wall time from a cold start.
"""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from statistics import mean
from typing import Any
from unittest import mock

from benchmarks.baselines import FOLDER
from benchmarks.measure import QUICK, cold, cpu_seconds, over_seeds, table

# The main parameters, under the baselines' names: all that do not vary by year.
MAIN = {
    "lapwing": ["b", "sigma"],
    "hoopoe": ["mphij", "mphia", "p", "pj", "mf1", "mf2", "mom", "sigma", "s"],
    "seals": ["alpha", "phia", "phij", "gdd", "gdist", "b", "psi"],
    "shrike": ["alpha", "beta", "sd", "b0_pj", "b0_pa", "sigma2_c"],
}
PEERS = ("stan", "jags", "nimble")
ENGINES = ("embedded", "cmdstan")
# A model's programs, by the name of their rows.
_NIMBLE = {
    "lapwing": {"nimble": "lapwing", "nimble, Kalman filter": "lapwing_kalman"},
    "hoopoe": {"nimble": "hoopoe"},
    "shrike": {"nimble": "shrike"},
}
_CONVERGED = 1.05


def _figures(draws: Any, cpu: float, divergent: float = 0.0) -> dict[str, float]:
    """From draws of the main parameters: (chain, draw, parameter)."""
    from popssm.results.convergence import convergence

    bulk, _, rhat = convergence(draws.reshape(-1, draws.shape[-1]), len(draws))
    return {"ess": bulk.min(), "rhat": rhat.max(), "cpu": cpu, "divergent": divergent}


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """A result and its CPU seconds, less compiling: only a fit knows which programs it needs."""
    from popssm.engines import build_cache

    build, compiling = build_cache.compile_program, []

    def clocked(*args: Any) -> None:
        start = cpu_seconds()
        build(*args)
        compiling.append(cpu_seconds() - start)

    with mock.patch.object(build_cache, "compile_program", clocked):
        start = cpu_seconds()
        return work(), cpu_seconds() - start - sum(compiling)


def timed_fit(model: Any, data: Any, quick: bool, **options: Any) -> tuple[Any, float, bool]:
    """A fit with the sampler's default settings, its CPU seconds, and whether it warned."""
    from popssm import PopssmWarning

    for module in ("scipy.optimize", "scipy.special", "popssm.inference.fit"):
        import_module(module)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PopssmWarning)
        options |= QUICK if quick else {}
        fit, cpu = _timed(lambda: model.fit(data, progress=False, **options))
    return fit, cpu, bool(caught)


def with_popssm(
    name: str, engine: str, seed: int, quick: bool, verify: bool = True
) -> dict[str, float]:
    import numpy as np

    from popssm.engines import get_engine

    study = import_module(
        f"benchmarks.hard.{name}" if name == "shrike" else f"case_studies.{name}.model"
    )
    model, data = study.model, study.load_data()
    get_engine(engine)  # for its imports
    fit, cpu, _ = timed_fit(model, data, quick, engine=engine, seed=seed, verify=verify)
    main = [fit.posterior[name] for name in model.parameters]
    columns = [x.values.reshape(*x.shape[:2], -1) for x in main if "year" not in x.dims]
    return _figures(np.concatenate(columns, -1), cpu, fit._record.sample_stats["diverging"].mean())


def with_handwritten(name: str, engine_name: str, seed: int, quick: bool) -> dict[str, float]:
    """Stan's own warm-up, from the baseline's starting values, with the better of its metrics."""
    import numpy as np

    from benchmarks.baselines import inputs
    from popssm.engines import Settings, get_engine

    code, data = (FOLDER / f"{name}.stan").read_text(), inputs.data(name)
    settings = Settings(
        seed=seed,
        inits=[inputs.stan_starts(name, data)] * 4,
        metric="dense" if name == "lapwing" else "diag",
        **(QUICK if quick else {"warmup": 500 if name == "shrike" else 1000}),
    )
    engine = get_engine(engine_name)
    draws, cpu = _timed(lambda: engine.sample(code, data, settings))
    columns = [draws.variables[variable].reshape(4, settings.draws, -1) for variable in MAIN[name]]
    return _figures(np.concatenate(columns, -1), cpu, draws.stats["diverging"].mean())


def with_jags(name: str, quick: bool) -> dict[str, float]:
    from benchmarks import jags
    from benchmarks.baselines import inputs

    return _figures(*jags.sample(name, inputs.data(name), inputs.STARTS[name], MAIN[name], quick))


def with_nimble(name: str, program: str, rscript: list[str], quick: bool) -> dict[str, Any]:
    from benchmarks import nimble
    from benchmarks.baselines import inputs

    runs = nimble.sample(rscript, program, inputs.data(name), inputs.STARTS[name], quick)
    return {"samplers": {samplers: _figures(*run) for samplers, run in runs.items()}}


def engines_found() -> dict[str, float]:
    from popssm.engines import get_engine

    return {"cmdstan": get_engine("auto").name == "cmdstan"}


def _has_nimble(rscript: list[str]) -> bool:
    try:
        return not subprocess.run(
            [*rscript, "-e", "library(nimble)"], capture_output=True
        ).returncode
    except OSError:
        return False


def installed(wanted: Sequence[str], rscript: list[str]) -> list[str]:
    """Those of some engines and peers that can run. It says how to install the others."""
    needs = {
        # Asked of another process: a child inherits its parent's peak, so the parent stays small.
        "cmdstan": (lambda: cold(engines_found)["cmdstan"], "CmdStan", "see docs/engines.md"),
        "jags": (lambda: shutil.which("jags"), "JAGS", "on Debian, install `jags`"),
        "nimble": (
            lambda: _has_nimble(rscript),
            "nimble",
            "install conda-forge's `r-nimble=1.4`, and give the command for its R with --rscript",
        ),
    }
    usable = list(wanted)
    for name, (found, title, remedy) in needs.items():
        if name in usable and not found():
            print(f"{title} was not found, and is skipped; {remedy}.\n")
            usable.remove(name)
    return usable


def repeated(repeats: int, function: Any, name: str, engine: str, quick: bool) -> dict[str, float]:
    """Means over seeds, the worst R-hat, and the wall time and memory with nothing cached."""
    with tempfile.TemporaryDirectory() as cache:
        seeds = range(1, repeats + 1)
        return over_seeds(
            [cold(function, name, engine, s, quick, POPSSM_CACHE=cache) for s in seeds]
        )


def compare(name: str, who: Sequence[str], rscript: list[str], repeats: int, quick: bool) -> str:
    """`who` holds the engines and the peers to run."""
    results = {}
    for engine in (engine for engine in ENGINES if engine in who):
        results[f"popssm, {engine}"] = repeated(repeats, with_popssm, name, engine, quick)
        if "stan" in who:
            results[f"hand-written, {engine}"] = repeated(
                repeats, with_handwritten, name, engine, quick
            )
    if "jags" in who and (FOLDER / f"{name}.jags").exists():
        results["JAGS"] = cold(with_jags, name, quick)
    if "nimble" in who:
        for label, program in _NIMBLE.get(name, {}).items():
            process = cold(with_nimble, name, program, rscript, quick)
            for samplers, run in process.pop("samplers").items():
                results[f"{label}, {samplers}"] = process | run
    return comparison(name, results)


def _speed(run: dict[str, float]) -> float:
    return run["ess"] / run["cpu"]


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def comparison(name: str, results: dict[str, dict[str, float]]) -> str:
    def ratio(run: dict[str, float], peer: str) -> str:
        """To the fastest of a peer's rows."""
        own = [other for who, other in results.items() if who.startswith(peer)]
        if not own:
            return ""
        best = max(own, key=_speed)
        doubt = f" ({peer} not converged)" * (best["rhat"] > _CONVERGED)
        return _rounded(_speed(run) / _speed(best)) + doubt

    rows = []
    for who, run in results.items():
        peers = ("JAGS", who.replace("popssm", "hand-written"), "nimble")
        rows.append(
            [
                who,
                _rounded(_speed(run)),
                *(ratio(run, peer) if who.startswith("popssm") else "" for peer in peers),
                f"{run['ess']:,.0f}",
                f"{run['rhat']:.3f}",
                f"{run['divergent']:.2%}" if who.endswith(ENGINES) else "",
                *(f"{run['cpu']:.1f}", f"{run['wall']:.1f}", f"{run['peak']:,.0f}"),
            ]
        )
    header = [name, "ESS / CPU s", "× JAGS", "× hand-written", "× nimble's best", "ESS", "R-hat"]
    return table([*header, "divergent", "CPU, s", "cold wall, s", "peak, MB"], rows)


def cost_of_checking(names: list[str], repeats: int, quick: bool) -> str:
    """The same seeds with and without `verify`, in turn, so that Stan does the same work."""
    rows = []
    for name in names:
        pairs = [
            [cold(with_popssm, name, "embedded", seed, quick, on)["cpu"] for on in (False, True)]
            for seed in range(1, repeats + 1)
        ]
        bare, whole = (mean(own) for own in zip(*pairs, strict=True))
        rows.append([name, f"{bare:.1f}", f"{whole - bare:+.1f}", f"{whole / bare - 1:+.0%}"])
    return table(["model", "CPU without the check, s", "added, s", "added"], rows)
