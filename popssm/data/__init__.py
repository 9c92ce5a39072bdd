"""Reading field data as people keep it.

Files become tables of text (`text`, `grid`, `sources`, `table`), whose cells are interpreted
(`cells`) once a model says what it needs: a series, marked animals, or earlier estimates.
"""

from popssm.data.data import Data, read_item
from popssm.data.encounters import Encounters
from popssm.data.estimates import read_estimates
from popssm.data.histories import read_histories
from popssm.data.inp import read_inp
from popssm.data.series import Series

__all__ = [
    "Data",
    "Encounters",
    "Series",
    "read_estimates",
    "read_histories",
    "read_inp",
    "read_item",
]
