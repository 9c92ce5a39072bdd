"""Compiled programs, kept under a hash of everything that went into them.

An entry is an executable and its checksum. Both are put in place whole, under a lock, so a reader
needs no lock: whatever passes the checksum is complete, and anything else is built again.
"""

import atexit
import hashlib
import os
import platform
import re
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

from filelock import FileLock

from popssm.engines.installation import EXE, Installation, cache_folder
from popssm.engines.processes import run_cmdstanpy, scratch
from popssm.errors import EngineError, warn
from popssm.files import replacing

# popssm adds no options of its own (docs/engines.md says why), but make reads these.
_MAKE_VARIABLES = ("CXX", "CXXFLAGS", "CPPFLAGS", "LDFLAGS", "MAKEFLAGS", "O", "STANCFLAGS")


def executable(code: str, installation: Installation) -> Path:
    """The compiled program, built now if no sound copy is kept."""
    key = _key(code, installation)
    try:
        return _find_or_build(cache_folder() / key, code, installation)
    except OSError as error:
        warn(
            f"The build cache cannot be used ({error}), so the compiled program will not outlast "
            "this process. Set POPSSM_CACHE to a folder that can be written."
        )
    try:
        return _find_or_build(_temporary_cache() / key, code, installation)
    except OSError as error:
        raise EngineError(f"There is nowhere to keep the compiled program: {error}") from None


def _key(code: str, installation: Installation) -> str:
    options = {
        name: value
        for name, value in sorted(os.environ.items())
        if name in _MAKE_VARIABLES or (name.startswith("STAN_") and name != "STAN_NUM_THREADS")
    }
    # The executable links to libraries inside CmdStan, and a home folder may serve several hosts.
    host = (str(installation.path), sys.platform, platform.machine())
    recipe = (code, installation.version, installation.make_local, options, host)
    return hashlib.sha256(repr(recipe).encode()).hexdigest()[:24]


def _find_or_build(entry: Path, code: str, installation: Installation) -> Path:
    program, checksum = entry / f"model{EXE}", entry / "sha256"
    if _is_sound(program, checksum):
        return program
    entry.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(entry.with_suffix(".lock")):
        if _is_sound(program, checksum):  # another process built it meanwhile
            return program
        if entry.is_file():
            entry.unlink()
        shutil.rmtree(entry, ignore_errors=True)
        with replacing(program) as new:
            new.touch(0o755)
            if not os.access(new, os.X_OK):
                raise PermissionError(f"programs may not be run from {entry.parent}")
            _compile(code, installation, new)
        with replacing(checksum) as new:
            new.write_bytes(_digest(program))
    return program


def _is_sound(program: Path, checksum: Path) -> bool:
    try:
        return os.access(program, os.X_OK) and _digest(program) == checksum.read_bytes()
    except OSError:
        return False


def _digest(program: Path) -> bytes:
    return hashlib.sha256(program.read_bytes()).hexdigest().encode()


def _compile(code: str, installation: Installation, target: Path) -> None:
    print("Compiling the Stan program (once for each model)...", file=sys.stderr, flush=True)
    with scratch(for_make=True) as folder:
        source = folder / "model.stan"
        source.write_text(code, encoding="utf-8")
        status, output = run_cmdstanpy({"model": {"stan_file": str(source)}}, installation, folder)
        if status:
            # CmdStanPy ends by misreading make's exit status as "No such file or directory".
            console = re.sub(r"Command \[.*\s+exited with code.*", "", output)
            message = "\n".join(console.strip().splitlines()[-40:])
            raise EngineError(f"CmdStan could not compile the program:\n{message}")
        shutil.copyfile(folder / f"model{EXE}", target)


@cache
def _temporary_cache() -> Path:
    folder = tempfile.mkdtemp(prefix="popssm-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
