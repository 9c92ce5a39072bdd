import numpy as np
import pandas as pd
from observations.cases.common import YEARS, own, phi

import popssm as ps

_PLOTS = pd.DataFrame({"year": YEARS.repeat(30), "size": np.tile([1, 2], 15 * len(YEARS))})
_HURDLE = ps.ZeroInflated(ps.Truncated(ps.Poisson(3 * phi * ps.Column("size")), lower=1), zero=own)

CASES = {"hurdle": (ps.Observe("study", _HURDLE, table="study"), _PLOTS.assign(study=1))}
