import numpy as np
import pandas as pd
from observations.cases.common import YEARS, own, phi

import popssm as ps

_BROODS = pd.DataFrame(
    {"year": YEARS.repeat(12), "mass": np.tile([0.3, -0.2, 0.1, -0.4], 24), "study": 3}
)
# Its values inform `own`. It has no gaps, as the contract test knows of two unknowns alone.
_MASS = ps.Column("mass", missing=ps.Normal(own - 0.4, 0.3))

CASES = {
    "a covariate with a distribution": (
        ps.Observe("study", ps.Poisson(20 * phi * own * ps.exp(_MASS / 2)), table="study"),
        _BROODS,
    ),
}
