import numpy as np
import pandas as pd
from observations.cases.common import YEARS, own, phi

import popssm as ps

_FATES = pd.DataFrame({"year": YEARS.repeat(2), "lived": 20, "shot": 5, "other": 5})
_HERDS = _FATES.assign(hunted=np.tile([1, 0.5], len(YEARS)))
_SHOT = own * ps.Column("hunted")

CASES = {
    "Composition": (
        ps.Composition(
            "study",
            {"lived": phi, "shot": (1 - phi) * _SHOT, "other": (1 - phi) * (1 - _SHOT)},
            concentration=200,
        ),
        _HERDS.assign(lived=60),
    )
}
