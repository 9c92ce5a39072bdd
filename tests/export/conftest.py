import shutil

import pytest
from export.runs import BIRDS, COIN, TOSSES, counts, sample


@pytest.fixture(scope="session")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    BIRDS.export(counts(), folder / "birds", "kalman")
    COIN.export(TOSSES, folder / "coin")
    return folder


@pytest.fixture
def birds(originals, tmp_path):
    return shutil.copytree(originals / "birds", tmp_path / "birds")


@pytest.fixture
def coin(originals, tmp_path):
    return shutil.copytree(originals / "coin", tmp_path / "coin")


@pytest.fixture(scope="session")
def draws(originals):
    """Of the birds, as they were exported."""
    return sample(originals / "birds")
