"""Real processes and real signals."""

import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

posix = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")


def wait_for(condition, process=None):
    deadline = time.monotonic() + 600
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def alive(processes):
    def running(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if running(process)]


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def compilers(process):
    with suppress(psutil.Error):
        return [x for x in descendants(process) if any("model.o" in word for word in x.cmdline())]


def start_a_long_run(python, engine, **environment):
    """Return once the bar has moved, which shows that the chains are running."""
    process = python(
        f"get_engine({engine!r}).sample(CODE, DATA, Settings(warmup=10**8, progress=True))",
        **environment,
    )
    shown = ""
    while not any(f"{digit}0/4" in shown for digit in range(10)):
        character = process.stderr.read(1)
        assert character, shown
        shown += character
    return process


@pytest.mark.compiles_afresh
def test_two_processes_fill_an_empty_cache_under_a_path_with_spaces(cmdstan, python, tmp_path):
    cache, temporary = tmp_path / "a cache", tmp_path / "a tmp"
    temporary.mkdir()
    script = """
draws = get_engine("cmdstan").sample(CODE, DATA, Settings(chains=1, draws=5, warmup=20))
print(draws.variables["rate"].tolist())
"""
    rivals = [python(script, POPSSM_CACHE=str(cache), TMPDIR=str(temporary)) for _ in range(2)]
    (first, first_log), (second, second_log) = (rival.communicate() for rival in rivals)
    assert first_log + second_log == "CmdStan is compiling, once for this program...\n"
    assert first == second != ""
    files = [path for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".lock"]
    assert sorted(path.stem for path in files) == ["model", "sha256"]
    assert list(temporary.iterdir()) == []


@pytest.mark.skipif(sys.platform != "linux", reason="needs a file name that is not UTF-8")
def test_a_temporary_folder_whose_name_is_not_utf8(cmdstan, python, tmp_path):
    (temporary := tmp_path / os.fsdecode(b"Jos\xe9")).mkdir()
    script = """
draws = get_engine("cmdstan").sample(CODE, DATA, Settings(chains=1, draws=5, warmup=20))
print(draws.variables["rate"].shape)
"""
    printed, log = python(script, TMPDIR=str(temporary)).communicate()
    assert printed == "(1, 5)\n", log


@posix
def test_ctrl_c_while_sampling(engine, python, awkward, tmp_path):
    process = start_a_long_run(python, engine.name)
    children = descendants(process)
    assert bool(children) == (engine.name == "cmdstan")
    process.send_signal(signal.SIGINT)
    printed, log = process.communicate(timeout=120)
    assert (printed, log.splitlines()[-1]) == ("", "KeyboardInterrupt")
    assert alive(children) == []
    assert [*tmp_path.iterdir(), *Path(awkward["TMPDIR"]).iterdir()] == []


@posix
@pytest.mark.compiles_afresh
def test_ctrl_c_while_compiling(cmdstan, python, tmp_path):
    process = python("get_engine('cmdstan').density(CODE, DATA)", POPSSM_CACHE=str(tmp_path))
    wait_for(lambda: compilers(process), process)
    folder = Path(descendants(process)[0].environ()["TMPDIR"])
    children = descendants(process)
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=120)[1].splitlines()[-1] == "KeyboardInterrupt"
    assert alive(children) == []
    assert not folder.exists()
    assert [path for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".lock"] == []


@posix
def test_chains_do_not_outlive_a_killed_parent(cmdstan, python, tmp_path):
    process = start_a_long_run(python, "cmdstan", TMPDIR=str(tmp_path))
    children = descendants(process)
    assert len(children) > 1
    process.kill()
    wait_for(lambda: not alive(children))
