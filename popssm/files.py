"""Finding the files that ship with popssm, and writing files without risk to earlier ones."""

import os
import signal
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


def bundled(name: str) -> Path:
    """A folder that lies inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parent
    return package / name if (package / name).is_dir() else package.parent / name


def user_path(path: str | os.PathLike[str]) -> Path:
    """A path with ~ expanded. `Path.expanduser` raises for a name such as ~$counts.xlsx."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it has been written whole."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def swap(staged: Path, folder: Path, names: Sequence[str]) -> None:
    """All the earlier files leave before a new one arrives, and return if any cannot be moved.

    On Windows that happens whenever a CSV file is open in a spreadsheet.
    """
    earlier = [name for name in names if os.path.lexists(folder / name)]
    moves = [(folder / name, staged / f"earlier-{name}") for name in earlier]
    moves += [(staged / name, folder / name) for name in names]
    for done, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except OSError:
            for origin, moved in reversed(moves[:done]):
                moved.replace(origin)
            raise


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, and requests to stop, until the block has ended."""
    in_main = threading.current_thread() is threading.main_thread()
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in ((signal.SIGINT, signal.SIGTERM) if in_main else ())
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
