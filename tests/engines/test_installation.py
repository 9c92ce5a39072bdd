import os
import sys
import tomllib
from pathlib import Path

import pytest
from engines.fakes import built, install
from packaging.requirements import Requirement

from popssm import EngineError, ModelError
from popssm.engines import doctor, get_engine, tuner
from popssm.engines.installation import find_cmdstan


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


def test_with_no_engine_both_remedies_are_given(home, no_stanli):
    for choose in (get_engine, tuner):
        with pytest.raises(EngineError, match="no engine") as error:
            choose()
        for text in (str(error.value), doctor()):
            assert "conda install" in text and 'pip install "stanli' in text
    assert "Default engine   none" in doctor()


@pytest.mark.parametrize(
    ("system", "machine", "has_wheel"),
    [
        ("linux", "x86_64", True),
        ("linux", "aarch64", True),
        ("darwin", "arm64", True),
        ("darwin", "x86_64", True),
        ("win32", "AMD64", True),
        ("win32", "ARM64", False),
        ("linux", "ppc64le", False),
        ("freebsd14", "amd64", False),
    ],
)
def test_stanli_is_required_only_where_it_has_a_wheel(system, machine, has_wheel):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (stanli,) = (Requirement(x) for x in project["dependencies"] if x.startswith("stanli"))
    platform = {"sys_platform": system, "platform_machine": machine}
    assert stanli.marker.evaluate(platform) == has_wheel


@pytest.mark.skipif(sys.platform == "win32", reason="activation is by shell scripts")
@pytest.mark.parametrize("named", [False, True])
def test_a_conda_environment_is_activated_for_cmdstan_alone(home, monkeypatch, named):
    prefix = home / ("another env" if named else "python")
    folder = built(prefix / "bin" / "cmdstan", "2.39.0")
    (prefix / "conda-meta").mkdir()
    (prefix / "bin" / "conda-c++").touch(0o755)
    (scripts := prefix / "etc" / "conda" / "activate.d").mkdir(parents=True)
    (scripts / "gxx.sh").write_text('echo hello; export CXX=conda-c++ CXXFLAGS="-pipe $CXXFLAGS"')
    monkeypatch.setenv("CMDSTAN", str(folder) * named)
    monkeypatch.setenv("CXXFLAGS", "-DMINE")
    assert find_cmdstan().compiler == sys.executable  # the user's own
    monkeypatch.delenv("CXX")
    assert get_engine("auto").name == "cmdstan"
    assert f"C++ compiler     {prefix / 'bin' / 'conda-c++'}" in doctor()
    assert find_cmdstan().environment["CXXFLAGS"] == "-pipe -DMINE"
    assert "CXX" not in os.environ


@pytest.mark.compiles_afresh
def test_doctor_compiles_in_a_real_conda_environment_that_is_not_activated(cmdstan, python):
    prefix = find_cmdstan().path.parents[1]
    if not (prefix / "conda-meta").is_dir():
        pytest.skip("This CmdStan is not from conda.")
    script = f"""
import os
from popssm.cli import main
kept = {{name: os.environ[name] for name in ("HOME", "TMPDIR", "POPSSM_CACHE")}}
os.environ.clear()
os.environ.update(kept, PATH={os.defpath!r})
sys.prefix = {str(prefix)!r}
sys.exit(main(["doctor", "--compile"]))
"""
    process = python(script)
    printed, log = process.communicate()
    assert process.returncode == 0, log
    assert f"C++ compiler     {prefix}" in printed and "compiled a test program" in printed


def test_a_notebook_without_widgets_is_not_warned(home, python):
    install(home, "2.39.0")
    script = """
import types
shell = types.SimpleNamespace(config={"IPKernelApp": {}})
sys.modules["IPython"] = types.SimpleNamespace(get_ipython=lambda: shell)
sys.modules["ipykernel.zmqshell"] = types.SimpleNamespace()
sys.modules["ipywidgets"] = None
import popssm.batch.tasks, popssm.inference.fit
print(get_engine("auto").name, "tqdm.notebook" in sys.modules)
"""
    assert python(script).communicate() == ("cmdstan True\n", "")
