"""The script in which CmdStanPy runs: `python worker.py JOB.json`.

CmdStanPy keeps no handle on the processes it starts, starts waiting chains even after Ctrl-C,
and changes the working directory and the environment. In a process of its own, all of that ends
with one signal. Only its public interface is used.
"""

import inspect
import json
import logging
import os
import signal
import sys
import threading
from pathlib import Path
from typing import Any


def _stop_with_parent() -> None:
    """The parent holds standard input open, so its end means that the parent was killed."""
    os.read(0, 1)
    os.killpg(os.getpid(), signal.SIGTERM)


def _sample(model: Any, metric: str, metric_file: str | None, **options: Any) -> None:
    if "inv_metric" in inspect.signature(model.sample).parameters:
        options.update(metric=metric, inv_metric=metric_file)
    else:  # CmdStanPy 1.2 takes the file in place of the name
        options.update(metric=metric_file or metric)
    model.sample(**options, show_console=True, force_one_process_per_chain=True)


def main(job_file: str) -> None:
    if sys.platform != "win32":
        threading.Thread(target=_stop_with_parent, daemon=True).start()
    logging.disable()
    import cmdstanpy

    job = json.loads(Path(job_file).read_text(encoding="utf-8"))
    try:
        model = cmdstanpy.CmdStanModel(**job["model"])
        if "sample" in job:
            _sample(model, **job["sample"])
    except (OSError, RuntimeError, ValueError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(sys.argv[1])
