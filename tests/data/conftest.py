import pytest


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a file, exactly as given, in a folder with an awkward name."""
    folder = tmp_path / "données de terrain"
    folder.mkdir()

    def write(content, name="field.csv"):
        path = folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
