"""The models as written by hand for Stan, JAGS and nimble."""

from pathlib import Path

FOLDER = Path(__file__).parent
