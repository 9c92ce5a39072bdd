"""One progress bar for all chains, fed by the lines that either Stan prints."""

import re
import sys
import threading

from tqdm import tqdm

from popssm.engines.protocol import Settings

_ITERATION = re.compile(r"(?:Chain \[(\d+)\] )?Iteration: +(\d+) / \d+")


class Progress:
    """A bar on standard error that counts iterations over all chains."""

    def __init__(self, settings: Settings) -> None:
        iterations = settings.warmup + settings.draws
        self.refresh = max(1, min(20, iterations // 50)) if settings.progress else 0
        self._done: dict[int, int] = {}
        self._lock = threading.Lock()
        self._bar = tqdm(
            total=settings.chains * iterations,
            desc="Sampling",
            file=sys.stderr,
            disable=not settings.progress,
            # A log file keeps every redraw.
            mininterval=0.1 if sys.stderr and sys.stderr.isatty() else 2,
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]",
        )

    def read(self, line: str, chain: int = 1) -> bool:
        """Advance if this is a progress line, and say whether it was."""
        match = _ITERATION.match(line)
        if match:
            chain, iteration = int(match[1] or chain), int(match[2])
            with self._lock:
                self._bar.update(iteration - self._done.get(chain, 0))
                self._done[chain] = iteration
        return match is not None

    def close(self) -> None:
        self._bar.close()
