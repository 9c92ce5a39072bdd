"""Running a baseline in nimble, through R."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.baselines import FOLDER
from benchmarks.baselines.inputs import Values, r_dump

CHAINS = 4
# CPU seconds for each choice of samplers.
_BUDGET = {"lapwing": 60, "lapwing_kalman": 10, "hoopoe": 60, "shrike": 90}


def sample(
    rscript: list[str], program: str, data: Values, starts: Values, quick: bool
) -> dict[str, tuple[np.ndarray, float]]:
    """For each choice of samplers, draws (chain, draw, parameter) and the CPU seconds they took."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data.R").write_text(r_dump(data))
        Path(folder, "starts.R").write_text(r_dump(starts))
        scripts = [str(FOLDER / "run_nimble.R"), str(FOLDER / f"{program}.nimble.R")]
        seconds = _BUDGET[program] / (20 if quick else 1)
        done = subprocess.run([*rscript, *scripts, folder, str(seconds)], capture_output=True)
        if done.returncode:
            said = (done.stdout + done.stderr).decode(errors="replace")
            raise RuntimeError(f"nimble failed:\n{said}")
        found = {}
        for samplers in ("default", "tuned"):
            draws = np.loadtxt(Path(folder, f"{samplers}.csv"), delimiter=",", skiprows=1)
            cpu = float(Path(folder, f"{samplers}.cpu").read_text())
            found[samplers] = draws.reshape(CHAINS, -1, draws.shape[1]), cpu
    return found
