"""The cache's own logic, with a stand-in for the compiler; test_processes.py has the real one."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from popssm import PopssmWarning
from popssm.engines import build_cache
from popssm.engines.build_cache import executable
from popssm.engines.installation import Installation


@pytest.fixture
def stan(tmp_path, monkeypatch):
    monkeypatch.setenv("POPSSM_CACHE", str(tmp_path / "my cache"))
    (tmp_path / "make").mkdir()
    return Installation(tmp_path, "2.37.0")


@pytest.fixture
def builds(monkeypatch):
    built = []

    def compile_(code, installation, target):
        built.append(code)
        target.write_text("half")
        if code == "interrupted":
            raise KeyboardInterrupt
        time.sleep(0.02)
        target.write_text(code)

    monkeypatch.setattr(build_cache, "compile_program", compile_)
    return built


def test_source_options_and_version_each_get_their_own_entry(stan, builds, monkeypatch):
    first = executable("a", stan)
    assert executable("a", stan) == first
    assert builds == ["a"]
    others = [executable("b", stan), executable("a", replace(stan, version="2.38.0"))]
    monkeypatch.setenv("STANCFLAGS", "--O1")
    others.append(executable("a", stan))
    (stan.path / "make" / "local").write_text("O = 2")
    others.append(executable("a", stan))
    assert len({first, *others}) == len(builds) == 5


@pytest.mark.parametrize(
    "damage",
    [
        lambda program: program.write_text("trunc"),
        lambda program: program.unlink(),
        lambda program: (program.unlink(), program.mkdir()),
        lambda program: program.with_name("sha256").write_bytes(b"\xff"),
        lambda program: program.with_name("sha256").unlink(),
    ],
)
def test_a_damaged_entry_is_rebuilt(stan, builds, damage):
    damage(executable("truncated", stan))
    assert executable("truncated", stan).read_text() == "truncated"
    assert len(builds) == 2


def test_an_interrupted_build_leaves_no_entry(stan, builds):
    with pytest.raises(KeyboardInterrupt):
        executable("interrupted", stan)
    files = [path for path in (stan.path / "my cache").rglob("*") if path.is_file()]
    assert [path for path in files if path.suffix != ".lock"] == []


def test_rivals_share_one_build(stan, builds):
    with ThreadPoolExecutor(4) as pool:
        texts = list(pool.map(lambda _: executable("a", stan).read_text(), range(4)))
    assert (texts, builds) == (["a"] * 4, ["a"])


def test_a_read_only_cache_is_read_and_otherwise_bypassed(stan, builds, monkeypatch):
    kept = executable("old", stan)

    def lock(path, real=build_cache.FileLock):  # file modes would not stop the superuser
        if path.is_relative_to(stan.path):
            raise PermissionError(13, "Permission denied", str(path))
        return real(path)

    monkeypatch.setattr(build_cache, "FileLock", lock)
    assert executable("old", stan) == kept
    for _ in range(2):
        with pytest.warns(PopssmWarning, match="POPSSM_CACHE"):
            assert executable("new", stan).read_text() == "new"
    assert builds == ["old", "new"]


def test_a_cache_that_cannot_be_made_is_bypassed(stan, builds):
    (stan.path / "my cache").write_text("a file")
    with pytest.warns(PopssmWarning, match="my cache"):
        assert executable("a", stan).read_text() == "a"
