"""From a Stan program to an executable, by CmdStan's makefile: stanc, adapter.py, then C++."""

import re
import shutil
from functools import cache
from pathlib import Path

from popssm.engines import adapter
from popssm.engines.installation import EXE, Installation
from popssm.engines.processes import run, run_worker, scratch
from popssm.engines.progress import announce_compiling
from popssm.engines.protocol import ToolchainError
from popssm.errors import EngineError

_PROGRAMS_FAULT = re.compile(r"(Syntax|Semantic) error")
_ADAPTERS_FAULT = "popssm::"


def compile_program(code: str, installation: Installation, target: Path) -> None:
    announce_compiling()
    with scratch(for_make=True) as folder:
        source, header = folder / "model.stan", folder / "model.hpp"
        program = folder / f"model{EXE}"
        modern = installation.release >= (2, 37)
        source.write_text(adapter.with_jacobians(code) if modern else code, encoding="utf-8")
        status, output = _make(header, installation)
        if status or not header.is_file():
            raise _failure(output)
        cpp = header.read_text(encoding="utf-8")
        # Should the lighter C++ not suit some program or release, the usual one is built.
        for text in [adapter.lightened(cpp), cpp] if modern else [cpp]:
            header.write_text(adapter.serving(text), encoding="utf-8")
            status, output = _make(program, installation)
            if not (status and _ADAPTERS_FAULT in output):
                break
        if not status:  # it may still lack a library
            try:
                status, output = run([str(program), "info"], installation, folder)
            except EngineError as error:
                status, output = 1, str(error)
        if status:
            raise _failure(output)
        shutil.copyfile(program, target)


@cache
def own_recipe() -> list[bytes]:
    """All of popssm's that shapes an executable."""
    files = [Path(__file__), Path(adapter.__file__), *Path(__file__).parent.glob("cpp/*.hpp")]
    return [path.read_bytes() for path in sorted(files)]


def _make(target: Path, installation: Installation) -> tuple[int, str]:
    """With CmdStanPy's arguments, so stanc's messages do not name a temporary folder."""
    arguments = ["STANCFLAGS+=--filename-in-msg=model.stan", target.as_posix()]
    return run_worker({"make": arguments}, installation, target.parent)


def _failure(output: str) -> EngineError:
    said = [line[:500] for line in output.strip().splitlines()[-40:]]
    message = "\n".join(["CmdStan could not compile the program:", *said])
    if _PROGRAMS_FAULT.search(output):
        return EngineError(message)
    return ToolchainError(f'{message}\nWith stanli installed, engine="embedded" needs no compiler.')
