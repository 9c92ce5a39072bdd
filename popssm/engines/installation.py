"""Finding a usable CmdStan, and telling the user what was found."""

import os
import platform
import re
import shlex
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from popssm.engines.protocol import Simplex
from popssm.errors import EngineError
from popssm.version import __version__

HOW_TO_ADD = """To add CmdStan, do one of these:
  conda install -c conda-forge cmdstan    (brings its own compiler)
  python -m cmdstanpy.install_cmdstan     (needs make and a C++ compiler)
  set the CMDSTAN environment variable to the folder of a CmdStan that is already built"""

EXE = ".exe" if sys.platform == "win32" else ""


@dataclass(frozen=True)
class Installation:
    """A built CmdStan."""

    path: Path
    version: str

    @property
    def release(self) -> tuple[int, ...]:
        return tuple(int(part) for part in self.version.split(".")[:2])

    @property
    def simplex(self) -> Simplex:
        return "ilr" if self.release >= (2, 37) else "stick_breaking"

    @property
    def make_local(self) -> str:
        """The user's own compiler settings."""
        path = self.path / "make" / "local"
        return path.read_text(errors="replace") if path.is_file() else ""


def find_cmdstan() -> Installation:
    """The CmdStan that CmdStanPy would use, or an error that says why it cannot be used."""
    try:
        return _usable_cmdstan()
    except (ImportError, OSError, ValueError) as error:
        raise EngineError(f"CmdStan cannot be used: {error}\n{HOW_TO_ADD}") from None


def _usable_cmdstan() -> Installation:
    # Users without CmdStan are spared the import of CmdStanPy.
    if not os.environ.get("CMDSTAN") and not any(Path("~/.cmdstan").expanduser().glob("cmdstan-*")):
        raise ValueError("CMDSTAN is not set, and there is no CmdStan in ~/.cmdstan.")
    import cmdstanpy

    path = Path(cmdstanpy.cmdstan_path()).resolve()
    makefile = (path / "makefile").read_text(errors="replace")
    version = re.search(r"^CMDSTAN_VERSION *:= *(\d+\.\d+\.\S+)", makefile, re.MULTILINE)
    if version is None:
        raise ValueError(f"the makefile in {path} gives no CmdStan version.")
    if not (path / "bin" / f"stanc{EXE}").is_file():
        raise ValueError(f"the one in {path} has not been built (it has no bin/stanc).")
    found = Installation(path, version[1])
    oldest = (2, 33) if cmdstanpy.__version__.startswith("1.") else (2, 37)
    if found.release < oldest:
        raise ValueError(
            f"the one in {path} is version {found.version}, and popssm with CmdStanPy "
            f"{cmdstanpy.__version__} needs {oldest[0]}.{oldest[1]} or later."
        )
    # On Windows, CmdStanPy finds a toolchain that is not on the PATH.
    if sys.platform != "win32":
        for tool in (os.environ.get("MAKE") or "make", _compiler(found.make_local)):
            if tool and not shutil.which(tool):
                raise ValueError(f"the one in {path} needs {tool!r}, which is not on the PATH.")
    return found


def _compiler(make_local: str = "") -> str | None:
    """The C++ compiler that make will call, or None if only make can tell."""
    local = re.findall(r"^ *CXX *:?= *([^#\n]+)", make_local, re.MULTILINE)
    default = "clang++" if sys.platform == "darwin" else "g++"
    command = local[-1] if local else os.environ.get("CXX", "").strip() or default
    return None if "$" in command else shlex.split(command, posix=sys.platform != "win32")[0]


def cache_folder() -> Path:
    """Where compiled programs are kept."""
    import platformdirs

    chosen = os.environ.get("POPSSM_CACHE")
    folder = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("popssm", False)
    return folder.absolute() / "cmdstan"


def doctor() -> str:
    """The engines and versions found, and how to add CmdStan if it is missing."""
    from popssm.engines import get_engine

    rows = {
        "popssm": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "ArviZ": _version("arviz"),
        "CmdStanPy": _version("cmdstanpy"),
    }
    default, advice, make_local = "none", [], ""
    try:
        rows["Embedded engine"] = "stanli " + get_engine("embedded").versions()["stanli"]
        default = "embedded"
    except EngineError as error:
        rows["Embedded engine"] = "not available"
        advice.append(f"{str(error).splitlines()[0]}\nReinstall popssm, or use CmdStan.")
    try:
        found = find_cmdstan()
        rows["CmdStan engine"] = f"CmdStan {found.version} in {found.path}"
        default, make_local = "cmdstan", found.make_local
    except EngineError as error:
        rows["CmdStan engine"] = "not available"
        advice.append(str(error))
    compiler = _compiler(make_local)
    rows["C++ compiler"] = (
        "as set in CmdStan's make/local"
        if compiler is None
        else shutil.which(compiler) or f"{compiler} not found (only CmdStan needs it)"
    )
    rows["Build cache"] = str(cache_folder())
    rows["Default engine"] = default
    table = "\n".join(f"{label:<17}{value}" for label, value in rows.items())
    return "\n\n".join([table, *advice])


def _version(package: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
