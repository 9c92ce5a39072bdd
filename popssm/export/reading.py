"""`from_stan`: a run of an exported folder, as a posterior."""

import os
from pathlib import Path
from typing import Any

from popssm.errors import DataError
from popssm.export.folder import DATA, PROGRAM, read_folder, read_json
from popssm.export.posterior import judged, posterior_of
from popssm.export.replay import check_run, check_variables
from popssm.export.source import Source
from popssm.export.stan_csv import Run, read_run
from popssm.files import user_path
from popssm.results.details import NutsDetails
from popssm.results.posterior import Posterior


def from_stan(folder: str | os.PathLike[str], given: Any, verify: bool) -> Posterior:
    if not isinstance(folder, str | os.PathLike):
        raise DataError("from_stan takes the exported folder first, and then the run.")
    exported = read_folder(folder := user_path(folder))
    problem, key, run = exported.problem, exported.key, read_run(given)
    path, data = _program_of(folder, run), read_json(folder / DATA)
    source, title = Source.read(path), f"{path} with {folder / DATA}"
    if source.parameters and not run.sampled:
        raise DataError("This run kept its parameters fixed (fixed_param), so it is no posterior.")
    exported.check_data(data, folder / DATA)
    check_variables(source, data, run.draws, title)
    key.check_declared(source, problem.cycle, str(path))
    unsure = check_run(source, data, run, title, key.is_edited(source)) if verify else None

    settings = run.settings
    version = ".".join(settings.get(f"stan_version_{x}", "?") for x in ("major", "minor", "patch"))
    details = NutsDetails(
        reason="the program was exported with it",
        engine="cmdstan",
        versions={"cmdstan": version},
        seed=_number(settings, "seed", int, 0) % 2**32,
        prior_only="prior_only" in source.data and bool(data.get("prior_only")),
        independent_errors=exported.independent,
        warmup=int(settings["num_warmup"]),
        adapt_delta=_number(settings, "delta", float),
        max_treedepth=_number(settings, "max_depth", int),
        thin=int(settings["thin"]) if int(settings["thin"]) > 1 else None,
    )
    fit = posterior_of(problem, exported.method, key, source, run.draws, details)
    if unsure:
        fit.details.cautions.append(
            f"It could not be confirmed that this run is of {title}: {unsure}. If it is, "
            "verify=False skips this check."
        )
    return judged(fit, verify)


def _program_of(folder: Path, run: Run) -> Path:
    """The program, or a copy of it in the folder if that is what the run names."""
    name = run.settings.get("model", "").removesuffix("_model")
    copies = (x for x in folder.glob("*.stan") if x.stem.replace("-", "_") == name)
    return next(copies, folder / PROGRAM)


def _number(settings: dict[str, str], name: str, kind: type, default: int | None = None) -> Any:
    try:
        return kind(settings[name])
    except (KeyError, ValueError):
        return default
