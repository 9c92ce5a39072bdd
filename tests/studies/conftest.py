import pytest


@pytest.fixture
def real_data(shared, monkeypatch):
    """Lets `load_data` find the third-party tables."""
    monkeypatch.setenv("POPSSM_DATA", str(shared / "data"))
