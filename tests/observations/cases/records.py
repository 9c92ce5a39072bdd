import numpy as np
import pandas as pd
from observations.cases.common import YEARS, own, phi

import popssm as ps

_BROODS = pd.DataFrame({"year": YEARS.repeat(24), "age": np.tile([1, 2, 3], 8 * len(YEARS))})
_MEAN = 8 * phi * own * ps.Column("age")

CASES = {
    "records": (
        ps.Observe("study", ps.Normal(_MEAN, 2), table="study", at_least="limit"),
        _BROODS.assign(study=4, limit=_BROODS.index % 4 == 0),
    ),
}
