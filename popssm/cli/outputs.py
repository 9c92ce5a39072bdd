"""Writing a run's four files together, so that a folder never holds a mixture of two runs."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from popssm.errors import PopssmError
from popssm.files import swap, uninterrupted

if TYPE_CHECKING:
    from popssm.document.section import Section
    from popssm.fit import Fit

FILES = ("report.html", "summary.csv", "model.stan", "fit.nc")


def check_targets(folder: Path, markdown: Path | None, inputs: Sequence[str] = ()) -> None:
    """Refuse, before any time is spent on a fit, results that could not or must not be written."""
    if markdown and markdown.suffix.lower() != ".md":
        raise PopssmError(f"--markdown needs a file name that ends in .md, not {str(markdown)!r}.")
    if (folder / "popssm.json").exists():
        raise PopssmError(
            f"{folder} holds an export, whose model.stan would be replaced. Choose another --out."
        )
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
        with uninterrupted():
            swap(staged, folder, FILES)
            shutil.rmtree(staged, ignore_errors=True)
    except BaseException as error:
        if isinstance(error, Exception) and (staged / "fit.nc").exists():  # it may have taken hours
            error.add_note(f"Any earlier results are unchanged. This run's fit is in {staged}.")
        else:
            shutil.rmtree(staged, ignore_errors=True)
        raise
