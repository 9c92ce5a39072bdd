import numpy as np
import pandas as pd
from observations.cases.common import YEARS, own, phi

import popssm as ps

_FOUND = np.tile([1, 4, 9, 12], len(YEARS))
_NESTS = pd.DataFrame({"year": YEARS.repeat(4), "first_found": _FOUND, "n": 10}).assign(
    last_present=_FOUND + 12,
    last_checked=_FOUND + np.tile([12, 12, 12, 15], len(YEARS)),
    failed=np.tile([0, 0, 0, 1], len(YEARS)),
    cover=np.tile([0, 1], 2 * len(YEARS)),
)
_RISK = 0.08 + 0.04 * ps.Column("cover") + ps.Column("day") / 1000

_TAGS = pd.DataFrame({"year": YEARS[:-1].repeat(2), "first_week": 1, "last_week": 2, "died": 0})
_TAGS = _TAGS.assign(n=30, mass=np.tile([0.4, 0.6], 7))

CASES = {
    "NestSurvival": (ps.NestSurvival("study", daily=(phi * own) ** _RISK), _NESTS),
    "KnownFate by animal": (
        ps.KnownFate("study", survival=(phi * own) ** ps.Column("mass")),
        _TAGS,
    ),
}
