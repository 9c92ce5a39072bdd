import numpy as np
import pandas as pd
from observations.cases.common import histories, own, phi

import popssm as ps

_MARKED = ["0" * t + "1" + "0" * (7 - t) for t in range(7) for _ in range(2)]
_WEIGHED = pd.DataFrame({"history": _MARKED, "n": 25, "mass": np.tile([0, 1], 7)})

CASES = {
    "fidelity": (
        ps.LiveDead("study", survival=phi, detection=0.8, reporting=0.4, fidelity=own),
        histories("1", "0"),
    ),
    "Recaptures by animal": (
        ps.Recaptures(
            "study",
            survival=[0.9 * phi, phi ** (1 + ps.Column("mass") / 4)],
            detection=own ** (1 - ps.Column("seen_last_time") / 2),
        ),
        ps.read_histories(_WEIGHED, first_year=2001),
    ),
}
