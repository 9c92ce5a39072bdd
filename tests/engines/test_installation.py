import sys

import pytest

from popssm import EngineError, ModelError
from popssm.engines import doctor, get_engine


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A machine without CmdStan, on which Python stands in for make and the compiler."""
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    for name in ("MAKE", "CXX"):
        monkeypatch.setenv(name, f'"{sys.executable}"' if name == "CXX" else sys.executable)
    monkeypatch.setenv("CMDSTAN", "")
    return tmp_path


def install(home, version):
    folder = home / ".cmdstan" / f"cmdstan-{version}"
    (folder / "bin").mkdir(parents=True)
    (folder / "makefile").write_text(f"help:\nCMDSTAN_VERSION := {version}\n")
    (folder / "bin" / ("stanc.exe" if sys.platform == "win32" else "stanc")).touch()
    return folder


def test_without_cmdstan(home):
    assert get_engine("auto").name == "embedded"
    with pytest.raises(EngineError, match="install_cmdstan"):
        get_engine("cmdstan")
    report = doctor()
    assert f"stanli {get_engine('embedded').versions()['stanli']}" in report
    assert "install_cmdstan" in report
    assert "Default engine   embedded" in report
    assert "field work (é)" in report


@pytest.mark.parametrize(
    ("cmdstanpy", "version", "chosen"),
    [
        ("1.2.0", "2.32.2", "embedded"),
        ("1.2.0", "2.33.0", "cmdstan"),
        ("2.0.0", "2.36.0", "embedded"),
        ("2.0.0", "2.37.0-rc1", "cmdstan"),
    ],
)
def test_cmdstan_must_suit_cmdstanpy(home, monkeypatch, cmdstanpy, version, chosen):
    monkeypatch.setattr("cmdstanpy.__version__", cmdstanpy)
    install(home, version)
    assert get_engine("auto").name == chosen
    assert version in doctor()
    assert ("To add CmdStan" in doctor()) == (chosen == "embedded")


def test_an_unbuilt_cmdstan_is_passed_over(home):
    next((install(home, "2.37.0") / "bin").iterdir()).unlink()
    assert get_engine("auto").name == "embedded"


@pytest.mark.skipif(sys.platform == "win32", reason="CmdStanPy finds the compiler on Windows")
def test_a_cmdstan_without_its_compiler_is_passed_over(home):
    folder = install(home, "2.37.0")
    (folder / "make").mkdir()
    (folder / "make" / "local").write_text("CXX = absent++ -m64  # ours\n")
    assert get_engine("auto").name == "embedded"
    assert "needs 'absent++'" in doctor()


def test_a_wrong_cmdstan_variable_is_quoted(home, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(home / "nowhere"))
    with pytest.raises(EngineError, match="nowhere"):
        get_engine("cmdstan")


def test_an_unknown_engine():
    with pytest.raises(ModelError, match=r"'stan'.*'auto', 'cmdstan', 'embedded'"):
        get_engine("stan")


def test_importing_loads_no_engine(python):
    process = python("print({'stanli', 'cmdstanpy', 'pandas'} & set(sys.modules))")
    assert process.communicate() == ("set()\n", "")
