"""A CmdStan from conda, whose compiler and flags only the environment's activation sets."""

import json
import os
import subprocess
import sys
from functools import lru_cache
from pathlib import Path

_WINDOWS = sys.platform == "win32"
_PLACE = Path("Library/bin/cmdstan" if _WINDOWS else "bin/cmdstan")
_TOOLS = ("Library/mingw-w64/bin", "Library/usr/bin", "Library/bin") if _WINDOWS else ("bin",)
_ACTIVATE = (
    'for script in "$CONDA_PREFIX"/etc/conda/activate.d/*.sh; do . "$script"; done >/dev/null; '
    'exec "$0" -I -S -c "import json, os; print(json.dumps(dict(os.environ)))"'
)


def own_cmdstan() -> Path | None:
    """The CmdStan in the conda environment that this Python, or its base, belongs to."""
    places = (Path(prefix) / _PLACE for prefix in (sys.prefix, sys.base_prefix))
    return next((place for place in places if (place / "makefile").is_file()), None)


def activation(cmdstan: Path) -> dict[str, str]:
    """The variables that activation would change, if a CmdStan's environment lacks it."""
    prefix = Path(*cmdstan.parts[: -len(_PLACE.parts)])
    active = os.environ.get("CONDA_PREFIX")
    if not (prefix / "conda-meta").is_dir() or (active and Path(active).resolve() == prefix):
        return {}
    return _activated(prefix, tuple(os.environ.items()))


@lru_cache(maxsize=4)
def _activated(prefix: Path, variables: tuple[tuple[str, str], ...]) -> dict[str, str]:
    before = dict(variables)
    path = os.pathsep.join([*(str(prefix / folder) for folder in _TOOLS), before.get("PATH", "")])
    after = before | {"CONDA_PREFIX": str(prefix), "PATH": path}
    if not _WINDOWS:
        command = ["bash", "-c", _ACTIVATE, sys.executable]
        done = subprocess.run(command, env=after, stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip()
            raise ValueError(f"the conda environment {prefix} could not be activated. {said}")
        after = json.loads(done.stdout)
    if before.get("CXX"):  # conda keeps the user's flags, but would replace their compiler
        after["CXX"] = before["CXX"]
    return {name: value for name, value in after.items() if before.get(name) != value}
