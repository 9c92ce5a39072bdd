import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """A cache and a temporary folder whose paths make cannot handle."""
    root = tmp_path_factory.mktemp("engines") / "field work (é)"
    (root / "tmp").mkdir(parents=True)
    return {"POPSSM_CACHE": str(root / "cache"), "TMPDIR": str(root / "tmp")}


@pytest.fixture(autouse=True)
def _own_cache(awkward, monkeypatch):
    monkeypatch.setenv("POPSSM_CACHE", awkward["POPSSM_CACHE"])


@pytest.fixture
def python(awkward, tmp_path):
    """Starts a script in a process of its own, in an empty folder."""
    started = []

    def start(script, **environment):
        preamble = (
            f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
            # A test run in the background inherits an ignored SIGINT.
            "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
            "from engines.tiny import CODE, DATA\n"
            "from popssm.engines import Settings, get_engine\n"
        )
        process = subprocess.Popen(
            [sys.executable, "-c", preamble + script],
            cwd=tmp_path,
            env=os.environ | awkward | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A machine without CmdStan, on which Python stands in for make and the compiler."""
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    for name in ("MAKE", "CXX"):
        monkeypatch.setenv(name, f'"{sys.executable}"' if name == "CXX" else sys.executable)
    monkeypatch.setenv("CMDSTAN", "")
    for name in ("prefix", "base_prefix"):
        monkeypatch.setattr(sys, name, str(tmp_path / "python"))
    return tmp_path
