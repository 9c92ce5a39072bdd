"""The data of the case studies, which belong to others and so do not ship with popssm.

A table is looked for in `$POPSSM_DATA/<study>/`, then in the cache. Failing both, the original is
downloaded from a pinned commit, checked against its hash, and tidied into popssm's layout.
"""

from pathlib import Path

import pandas as pd

from popssm.datasets import store, studies
from popssm.errors import DataError, unknown

__all__ = ["credit", "load", "path"]


def _study(name: str) -> studies.Study:
    if name not in studies.STUDIES:
        raise DataError(unknown("study", name, studies.STUDIES))
    return studies.STUDIES[name]


def path(study: str, filename: str) -> Path:
    """The path of one of a study's tables, such as `path("lapwing", "index.csv")`."""
    found = _study(study)
    if filename not in found.files:
        raise DataError(unknown(f"{study} file", filename, found.files))
    return store.locate(study, found, filename)


def load(study: str) -> dict[str, pd.DataFrame]:
    """All of a study's tables, by file name without its suffix."""
    return {
        Path(filename).stem: pd.read_csv(path(study, filename), dtype={"history": str})
        for filename in _study(study).files
    }


def credit(study: str) -> str:
    """Who collected a study's data, and where popssm's copy comes from."""
    found = _study(study)
    copies = dict.fromkeys(f"github.com/{original.repository}" for original in found.originals)
    return f"{found.credit} Copied from {' and '.join(copies)}."
