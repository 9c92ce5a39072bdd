"""What the cases share. Each module here has `CASES`: a name for each observation and design."""

import numpy as np
import pandas as pd

import popssm as ps

YEARS = np.arange(2001, 2009)
TRUTH = {"phi": 0.7, "own": 0.4}
phi, own = ps.Param("phi", ps.Beta(7, 3)), ps.Param("own", ps.Beta(2, 2))


def histories(codes, suffix=""):
    """Animals marked each year and never met again. A simulation takes only their number."""
    blank = "0" + suffix
    rows = [blank * t + code + suffix + blank * (7 - t) for t in range(7) for code in codes]
    return ps.read_histories(pd.DataFrame({"history": rows, "n": 40}), first_year=2001)
