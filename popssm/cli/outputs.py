"""Writing a run's four files together, so that a folder never holds a mixture of two runs."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from popssm.errors import PopssmError

if TYPE_CHECKING:
    from popssm.document.section import Section
    from popssm.fit import Fit

FILES = ("report.html", "summary.csv", "model.stan", "fit.nc")


def check_targets(folder: Path, markdown: Path | None, inputs: Sequence[str] = ()) -> None:
    """Refuse, before any time is spent on a fit, results that could not or must not be written."""
    if markdown and markdown.suffix.lower() != ".md":
        raise PopssmError(f"--markdown needs a file name that ends in .md, not {str(markdown)!r}.")
    given = {Path(file).expanduser().resolve() for file in inputs}
    for target in [*(folder / name for name in FILES), *filter(None, [markdown])]:
        if target.is_dir():
            raise PopssmError(f"{target} is a folder, so the results cannot be written there.")
        if target.resolve() in given:
            raise PopssmError(
                f"The results would replace the input {target}. Choose another --out."
            )
        existing = next(parent for parent in target.absolute().parents if parent.exists())
        if not existing.is_dir():
            raise PopssmError(f"{existing} is a file, so it cannot hold the results.")
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise PopssmError(f"Cannot write in {existing}: {error.strerror}.") from None


def write_results(
    fit: "Fit", folder: Path, title: str | None, sections: Sequence["Section"] = ()
) -> None:
    from popssm.results.tables import write_csv

    folder.mkdir(parents=True, exist_ok=True)
    staged = Path(tempfile.mkdtemp(prefix="unfinished-", dir=folder))
    try:
        fit.save(staged / "fit.nc")
        write_csv(fit.summary(), staged / "summary.csv")
        code = fit.stan_code or fit.model.stan_code()  # a particle fit ran no Stan
        (staged / "model.stan").write_text(code, encoding="utf-8")
        fit.report(staged / "report.html", title, sections)
        with _uninterrupted():
            _swap(staged, folder)
            shutil.rmtree(staged, ignore_errors=True)
    except BaseException as error:
        if isinstance(error, Exception) and (staged / "fit.nc").exists():  # it may have taken hours
            error.add_note(f"Any earlier results are unchanged. This run's fit is in {staged}.")
        else:
            shutil.rmtree(staged, ignore_errors=True)
        raise


def _swap(staged: Path, folder: Path) -> None:
    """All the earlier files leave before a new one arrives, and return if any cannot be moved.

    On Windows that happens whenever summary.csv is open in a spreadsheet.
    """
    earlier = [name for name in FILES if os.path.lexists(folder / name)]
    moves = [(folder / name, staged / f"earlier-{name}") for name in earlier]
    moves += [(staged / name, folder / name) for name in FILES]
    for done, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except OSError:
            for origin, moved in reversed(moves[:done]):
                moved.replace(origin)
            raise


@contextmanager
def _uninterrupted() -> Iterator[None]:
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
