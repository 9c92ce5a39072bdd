"""How far a correction moved each mean, in the form in which a fit keeps it."""

import json
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from popssm.results.merging import unmerged
from popssm.results.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr


def shifts(before: Posterior, after: Posterior, **notes: float) -> "xr.Dataset":
    import xarray as xr

    old, new = unmerged(before).table(), unmerged(after).table()
    with np.errstate(invalid="ignore"):  # a named logarithm of no animals is infinite
        approximate, exact, sd = old.mean().reindex(new.columns), new.mean(), new.std()
    shift = (exact - approximate) / sd.where(sd > 1e-9 * exact.abs())
    columns = {"approximate": approximate, "exact": exact, "shift": shift}
    return xr.Dataset(
        {name: ("row", column.to_numpy(float)) for name, column in columns.items()},
        attrs={"labels": json.dumps(list(new.columns)), **notes},
    )


def shifts_table(saved: "xr.Dataset") -> pd.DataFrame:
    return pd.DataFrame(
        {name: saved[name].values for name in ("approximate", "exact", "shift")},
        index=pd.Index(json.loads(saved.attrs["labels"]), name="parameter"),
    )
