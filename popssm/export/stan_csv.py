"""A run that someone else made, from CmdStan's CSV files. Nothing about them is taken on trust."""

import glob
import math
import os
import re
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from popssm.engines import Draws
from popssm.engines.cmdstan_output import column_shapes, read_table
from popssm.engines.protocol import SAMPLER_STATS, sampler_stats, split_columns
from popssm.errors import DataError, EngineError
from popssm.files import user_path
from popssm.language.operations import Array

_SETTING = re.compile(r"(\w+) ?= ?(.*?)( ?\(Default\))?")
_DEFAULT_DIGITS = 6  # where the header says -1


@dataclass(frozen=True)
class Run:
    draws: Draws
    files: list[Path]
    settings: dict[str, str]  # of the first chain, under CmdStan's names
    digits: int  # significant figures
    sampled: bool  # by NUTS, and not with fixed parameters


def read_run(run: Any) -> Run:
    files = _files(run)
    chains = [_chain(path) for path in files]
    names, first, settings = chains[0]
    for path, (other, rows, _) in zip(files, chains, strict=True):
        if other != names:
            raise DataError(
                f"{files[0]} and {path} have different variables: they are not one run."
            )
        if len(rows) != len(first):
            raise DataError(
                f"{files[0]} has {len(first):,} draws and {path} has {len(rows):,}: they are not "
                "one run."
            )
    for (a, one), (b, two) in combinations(zip(files, (x[1] for x in chains), strict=True), 2):
        if np.array_equal(one[:10], two[:10], equal_nan=True):
            raise DataError(
                f"{a} and {b} hold the same chain. Give each file once, and run each chain with a "
                "seed or an id of its own."
            )
    digits = min(max(int(x.get("sig_figs", -1)), 0) or _DEFAULT_DIGITS for *_, x in chains)
    columns = _variables(names, np.stack([rows for _, rows, _ in chains]))
    stats = sampler_stats(
        dict.fromkeys(SAMPLER_STATS, np.zeros((len(files), len(first)))) | columns
    )
    variables = {name: x for name, x in columns.items() if not name.endswith("__")}
    draws = Draws(variables, stats, np.zeros(0))
    sampled = all(x["algorithm"] == "hmc" for *_, x in chains)
    return Run(draws, files, settings, digits, sampled)


def _files(run: Any) -> list[Path]:
    given = getattr(run, "csv_files", None) or getattr(getattr(run, "runset", 0), "csv_files", run)
    given = [given] if isinstance(given, str | os.PathLike) else given
    given = list(given) if hasattr(given, "__iter__") and not hasattr(given, "items") else [run]
    if not all(isinstance(x, str | os.PathLike) for x in given):
        raise DataError(
            "The run must be what CmdStanPy's sample() returned, or Stan's CSV files, not "
            f"{type(run).__name__}."
        )
    files: list[Path] = []
    for path in map(user_path, given):
        if path.is_dir():
            found = [x for x in path.glob("*.csv") if _is_stans(x)]
        else:
            found = [path] if path.exists() else [Path(x) for x in glob.glob(str(path))]  # noqa: PTH207
        if not found:
            raise DataError(f"No CSV file of Stan's was found at {path}.")
        files += sorted(found, key=lambda x: (len(x.name), x.name))
    if not files:
        raise DataError("The list of Stan's CSV files is empty.")
    return files


def _is_stans(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return b"stan_version_major" in file.read(2000)
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}.") from None


def _chain(path: Path) -> tuple[list[str], Array, dict[str, str]]:
    """The names of the columns, the draws after warm-up, and the settings."""
    if not _is_stans(path):
        raise DataError(f"{path} is not a CSV file as CmdStan writes them, with its # comments.")
    cut = f"{path} is cut off or damaged, as when a run is stopped or is still going"
    try:
        names, rows, comments = read_table(path)
    except EngineError:
        raise DataError(f"{cut}: one of its rows is not whole.") from None
    settings = {x[1]: x[2] for x in map(_SETTING.fullmatch, reversed(comments)) if x}
    how = [settings.get(name) for name in ("method", "algorithm", "engine")]
    fixed = how[:2] == ["sample", "fixed_param"]  # as older CmdStans run without parameters
    if how != ["sample", "hmc", "nuts"] and not fixed:
        what = next((x for x in how if x not in ("sample", "hmc")), None) or "another interface"
        raise DataError(f"{path} is the output of {what}, not of CmdStan's NUTS sampler.")
    try:
        thin, length, warmup = (int(settings[x]) for x in ("thin", "num_samples", "num_warmup"))
        saved = settings["save_warmup"] in ("1", "true") and not fixed
        wanted, skipped = math.ceil(length / thin), math.ceil(warmup / thin) * saved
    except (KeyError, ValueError, ZeroDivisionError):
        raise DataError(f"{cut}: its header does not give the length of the run.") from None
    if len(rows) != skipped + wanted:
        raise DataError(f"{cut}: it has {len(rows):,} of {skipped + wanted:,} rows.")
    if not any(x.startswith("Elapsed Time") for x in comments):
        raise DataError(f"{cut}: it lacks the closing lines on the elapsed time.")
    if not wanted:
        raise DataError(f"{path} has no draws after its warm-up.")
    return names, rows[skipped:], settings


def _variables(names: list[str], values: Array) -> dict[str, Array]:
    if sum(map(math.prod, (shapes := column_shapes(names)).values())) != len(names):
        raise DataError("Some columns have been taken out of Stan's CSV files. Give them whole.")
    return split_columns(values, shapes)
