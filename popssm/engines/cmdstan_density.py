"""The log density from a CmdStan executable, a batch of points to each run of it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from popssm.engines.cmdstan_output import complaints, read_table
from popssm.engines.installation import Installation
from popssm.engines.processes import run, scratch
from popssm.engines.protocol import as_points, mark_rejected, stan_json
from popssm.errors import EngineError

_REJECTED = "Error during log_prob calculation"
_WRONG_SIZE = re.compile(r"Model has (\d+) parameters")


class CmdStanDensity:
    """Calls the executable's `log_prob` method.

    Some versions of CmdStan read a batch down its columns but cut it into points along its rows.
    Which way this executable reads is found by trial, against a point evaluated alone.
    """

    def __init__(self, program: Path, data: Mapping[str, Any], installation: Installation) -> None:
        self.simplex = installation.simplex
        self._program, self._installation = program, installation
        self._data = stan_json(data)
        self._scrambles: bool | None = None
        self._size = self._count_parameters()

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = as_points(points, self._size)
        results = np.full((len(points), 1 + self._size), np.nan)
        done = 0
        while done < len(points):
            known = self._scrambles is not None or self._size == 1
            batch = points[done:] if known else points[done : done + 1]
            rows = self._evaluate(batch, bool(self._scrambles))
            results[done : done + len(rows)] = rows
            if not known and len(rows) and np.isfinite(rows).all():
                self._learn_order(batch[0], rows[0])
            done += min(len(rows) + 1, len(batch))  # a run ends at the first rejected point
        return mark_rejected(results[:, 0].copy(), results[:, 1:].copy())

    def _count_parameters(self) -> int:
        """Offer one value: CmdStan checks the data, then says how many it wanted."""
        status, console, _ = self._run(np.zeros((1, 1)))
        if wanted := _WRONG_SIZE.search(console):
            if wanted[1] == "0":
                raise EngineError("CmdStan gives no density for a program without parameters.")
            return int(wanted[1])
        if status and _REJECTED not in console:
            raise EngineError(
                f"CmdStan could not prepare the program for these data:\n{complaints(console)}"
            )
        return 1

    def _learn_order(self, point: np.ndarray, result: np.ndarray) -> None:
        pair = np.array([point, point + np.linspace(0.01, 0.02, self._size)])
        plain, scrambled = (
            np.array_equal(self._evaluate(pair, scrambles)[:1], [result])
            for scrambles in (False, True)
        )
        if plain != scrambled:
            self._scrambles = scrambled

    def _evaluate(self, points: np.ndarray, scrambles: bool) -> np.ndarray:
        """A row of log density and gradient for each point before the first that is rejected."""
        batch = points.reshape(points.shape[::-1]).T if scrambles else points
        status, console, rows = self._run(batch)
        if len(rows) < len(points) and _REJECTED not in console:
            said = complaints(console) or f"It stopped with status {status}."
            raise EngineError(f"CmdStan could not evaluate the log density:\n{said}")
        return rows.reshape(len(rows), 1 + self._size)

    def _run(self, batch: np.ndarray) -> tuple[int, str, np.ndarray]:
        with scratch() as folder:
            (folder / "data.json").write_text(self._data, encoding="utf-8")
            (folder / "points.json").write_text(stan_json({"params_r": batch}))
            arguments = (
                "log_prob unconstrained_params=points.json jacobian=1 data file=data.json "
                "random seed=1 output file=density.csv sig_figs=17"
            )
            command = [str(self._program), *arguments.split()]
            status, console = run(command, self._installation, folder)
            output = folder / "density.csv"
            return status, console, read_table(output)[1] if output.exists() else np.empty((0, 0))
