"""The program that the engine tests share, and its data."""

from pathlib import Path

import numpy as np

CODE = Path(__file__).with_suffix(".stan").read_text()
MEAN = np.array([1.0, -2.0])
COVARIANCE = np.array([[1.0, 1.6], [1.6, 4.0]])
LABELS = 5e6 + np.arange(12).reshape(2, 2, 3) / 7  # every digit matters
DATA = {
    "n": np.int64(0),
    "empty_table": np.zeros((0, 2), dtype=int),
    "empty_stack": np.zeros((2, 0, 3)),
    "labels": LABELS,
    "covariance": COVARIANCE,
    "highest": np.inf,
    "lowest": -np.inf,
}
