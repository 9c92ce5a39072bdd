from types import SimpleNamespace

import pytest

from popssm.cli import main

MODEL = """\
import popssm as ps

phi = ps.Param("phi", ps.Beta(8, 2))
model = ps.Model(
    stages=["adult"],
    initial=ps.Normal(100, 10),
    processes=[ps.Survival({"adult": phi}), ps.Immigration("adult", 20)],
    observations=[ps.Observe("count", ps.Normal(ps.N(), 5))],
)
"""
COUNTS = "year,count,notes\n2000,101,a\n2001,98,\n2002,,\n2004,104,b\n2005,107.5,\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a space in its name, holding model.py and simulated counts.csv."""
    folder = tmp_path / "field work"
    folder.mkdir()
    (folder / "model.py").write_text(MODEL)
    (folder / "counts.csv").write_text(COUNTS)
    monkeypatch.chdir(folder)
    monkeypatch.delenv("POPSSM_DEBUG", raising=False)
    return folder


@pytest.fixture
def popssm(folder, capsys):
    """Runs a command line in this process."""

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
