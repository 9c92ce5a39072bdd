"""A CmdStan that is found but cannot compile: a script stands in for make."""

import sys
import warnings

import pytest
from engines.fakes import install
from maximize.closed_form import normal_sample
from particle import tiny_population as tiny

from popssm import EngineError, PopssmWarning
from popssm.cli import main
from popssm.engines import Settings, get_engine
from popssm.inference import auto

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="make is a shell script")
QUICK = {"chains": 2, "draws": 200, "warmup": 200, "seed": 1}
CPP = "#include <stan/model/model_header.hpp>\nstan::math::add(a, b);"
NO_LINK = "echo 'ld: error: cannot find -ltbb'; echo 'make: *** Error 1'; exit 2"


@pytest.fixture
def make(home, monkeypatch):
    """Takes what make does for the executable, and for the C++. Gives a count of the former."""
    install(home, "2.39.0")
    script, log = home / "make", home / "log"
    monkeypatch.setenv("MAKE", str(script))
    monkeypatch.setenv("POPSSM_CACHE", str(home / "cache"))

    def does(build, translate=f"echo '{CPP}' > $1"):
        cases = f"*.hpp) {translate};;\n*) echo >> {log}; {build};;"
        script.write_text(f"#!/bin/sh\nshift\ncase $1 in\n{cases}\nesac\n")
        script.chmod(0o755)
        log.touch()
        return lambda: len(log.read_text())

    return does


def about_compiling(caught):
    return [str(x.message) for x in caught if "could not compile" in str(x.message)]


def test_auto_falls_back_once_for_all_the_runs_of_a_fit(make, monkeypatch):
    def both_methods(problem, first, prepare, verify):
        first()
        return prepare(auto._other(first.method), "the test asks for it")()

    builds = make(NO_LINK)
    monkeypatch.setattr("popssm.inference.fit.best_fit", both_methods)
    with pytest.warns(PopssmWarning) as caught:
        fit = tiny.model().fit(tiny.data(), **QUICK)
    (warning,) = about_compiling(caught)
    assert "cannot find -ltbb" in warning and "doctor --compile" in warning
    assert (fit.details["engine"], list(fit.details["versions"])) == ("embedded", ["stanli"])
    assert builds() == 1


def test_so_does_a_maximum(make):
    make(NO_LINK)
    with pytest.warns(PopssmWarning) as caught:
        assert normal_sample(engine="auto").details["engine"] == "embedded"
    assert len(about_compiling(caught)) == 1


@pytest.mark.parametrize("build", [NO_LINK, "exit 0", "echo 'exit 127' > $1; chmod +x $1"])
def test_cmdstan_by_name_raises_and_names_the_other_engine(make, build):
    make(build)
    with pytest.raises(EngineError, match=r'(?s)could not compile.*engine="embedded"'):
        tiny.model().fit(tiny.data(), engine="cmdstan", **QUICK)


def test_without_stanli_there_is_nothing_to_fall_back_on(make, no_stanli):
    builds = make(NO_LINK)
    for method in (tiny.model().fit, tiny.model().maximize):
        with pytest.raises(EngineError, match="cannot find -ltbb"):
            method(tiny.data())
    assert builds() == 2


def test_an_error_in_the_program_is_no_reason_to_fall_back(make):
    make(NO_LINK, translate="echo 'Syntax error in model.stan, line 1'; exit 2")
    engine = get_engine("auto")
    with pytest.raises(EngineError, match=r"(?s)CmdStan could not compile.*line 1$"):
        engine.sample("parameters { real x }", {}, Settings())
    assert engine.name == "cmdstan"


def test_the_usual_cpp_is_built_if_the_lighter_one_fails(make):
    builds = make("grep popssm::add $1.hpp && exit 2; echo '#!/bin/sh' > $1; chmod +x $1")
    assert main(["doctor", "--compile"]) == 0
    assert builds() == 2


def test_doctor_compiles_only_on_request_and_fails_with_the_cause(make, capsys):
    builds = make(NO_LINK)
    assert (main(["doctor"]), builds()) == (0, 0)
    assert main(["doctor", "--compile"]) == 1
    assert "cannot find -ltbb" in capsys.readouterr().err


@pytest.mark.parametrize(("progress", "said"), [(None, 1), (True, 1), (False, 0)])
def test_compiling_is_announced_unless_progress_is_off(make, capsys, progress, said):
    make(NO_LINK)
    with warnings.catch_warnings(action="ignore"):
        tiny.model().fit(tiny.data(), progress=progress, verify=False, **QUICK)
    assert capsys.readouterr().err.count("compiling, once") == said
