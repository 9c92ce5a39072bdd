import numpy as np
import pandas as pd
from observations.cases.common import histories, own, phi

import popssm as ps

_EVENTS = {"calm": {1: own * 0.7, 3: own * 0.3}, "shy": {2: own * 0.4, 3: own * 0.2}}
_PAIRS = ["00" * t + code + "0" + "00" * (7 - t) for t in range(7) for code in "AABB"]
_WEIGHED = pd.DataFrame({"history": _PAIRS, "n": 10, "mass": np.tile([0, 1], 14)})

CASES = {
    "Multievent": (
        ps.Multievent(
            "study",
            states=["calm", "shy"],
            initial={"calm": 0.6},
            survival=phi,
            transition={"calm": {"shy": 0.2}},
            events=_EVENTS,
        ),
        histories("1"),
    ),
    "Multistate by animal": (
        ps.Multistate(
            "study",
            states="AB",
            survival=phi ** (1 + ps.Column("mass") / 4),
            detection={"A": own, "B": [own / 2, own]},
            transition={"A": {"B": 0.3}},
            reporting=0.3,
        ),
        ps.read_histories(_WEIGHED, first_year=2001),
    ),
}
