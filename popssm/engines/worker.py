"""The script in which make and CmdStanPy run: `python worker.py JOB.json`.

CmdStanPy keeps no handle on the processes it starts, starts waiting chains even after Ctrl-C,
and changes the working directory and the environment. In a process of its own, all of that ends
with one signal. Only its public interface is used.
"""

import inspect
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any


def _stop_with_parent() -> None:
    """The parent holds standard input open, so its end means that the parent was killed."""
    os.read(0, 1)
    os.killpg(os.getpid(), signal.SIGTERM)


def _make(arguments: list[str]) -> int:
    make = os.environ.get("MAKE") or (_windows_make() if sys.platform == "win32" else "make")
    return subprocess.call([make, *arguments], cwd=os.environ["CMDSTAN"], stdin=subprocess.DEVNULL)


def _windows_make() -> str:
    """CmdStanPy puts a toolchain that it has installed on the PATH."""
    if not (shutil.which("mingw32-make") or shutil.which("make")):
        from cmdstanpy.utils import cxx_toolchain_path

        cxx_toolchain_path()
    return "mingw32-make" if shutil.which("mingw32-make") else "make"


def _sample(program: str, metric: str, metric_file: str | None, **options: Any) -> None:
    import cmdstanpy

    model = cmdstanpy.CmdStanModel(exe_file=program)
    if "inv_metric" in inspect.signature(model.sample).parameters:
        options.update(metric=metric, inv_metric=metric_file)
    else:  # CmdStanPy 1.2 takes the file in place of the name
        options.update(metric=metric_file or metric)
    model.sample(**options, show_console=True, force_one_process_per_chain=True)


def main(job_file: str) -> None:
    if sys.platform != "win32":
        threading.Thread(target=_stop_with_parent, daemon=True).start()
    logging.disable()
    job = json.loads(Path(job_file).read_text(encoding="utf-8"))
    try:
        if "make" in job:
            sys.exit(_make(job["make"]))
        _sample(**job["sample"])
    except (OSError, RuntimeError, ValueError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(sys.argv[1])
