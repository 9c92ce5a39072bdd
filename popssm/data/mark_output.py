"""Program MARK's results: names and standard errors in its .out, covariances in its .vcv.

The .vcv file is a Fortran sequential file. Each record lies between two copies of its length, and
holds an eight-character tag and then doubles: BETA PAR or REAL PAR for the estimates, followed
later by one ROW record for each row of their covariance.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from popssm.data import text
from popssm.errors import DataError, warn
from popssm.files import user_path

_HEADINGS = {"beta": "Link Function Parameters of", "real": "Real Function Parameters of"}
_FIGURE = r"\s*(-?\d*\.\d+(?:E?[+-]\d+(?![.\d]))?|\*{5,}|NaN)"
_LINE = re.compile(rf"\s*(\d+):(.*?)\s{_FIGURE * 4}(?:\s+\D.*)?\s*")
_SECTION_END = re.compile(r"Parameters of|Estimates of|CPU Time|INPUT ---")


def is_output(path: Path) -> bool:
    return path.suffix.lower() in (".out", ".vcv")


def read(
    path: Path, covariance: Path | None, scale: str
) -> tuple[tuple[str, ...] | None, np.ndarray, np.ndarray]:
    """Names, estimates and covariance, from one file and its companion if that lies beside it."""
    path = user_path(path)
    binary = path.suffix.lower() == ".vcv"
    suffix = ".out" if binary else ".vcv"
    companion = path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)
    if binary and not companion.is_file():
        return None, *_read_vcv(path, scale)
    listing, covariance = (companion, path) if binary else (path, covariance or companion)
    names, printed, se = _read_out(listing, scale)
    if covariance is companion and not companion.is_file():
        if len(names) > 1:
            warn(
                f"{path} gives only standard errors, so the estimates are taken as independent. "
                "For their covariances, give MARK's .vcv file as `cov=`."
            )
        return names, printed, np.diag(se**2)
    mean, cov = _read_vcv(covariance, scale)
    if len(mean) != len(printed) or (abs(mean - printed) > 1e-5 * (1 + abs(mean))).any():
        raise DataError(
            f"{listing} and {covariance} hold different {scale} estimates. Use the two files of "
            "one run of Program MARK."
        )
    return names, mean, cov


def _figure(word: str) -> float:
    # Fortran drops the E from a three-digit exponent, and prints stars for what does not fit.
    return np.nan if "*" in word else float(re.sub(r"(?<=\d)([+-])", r"E\1", word))


def _read_out(path: Path, scale: str) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    found: dict[int, tuple[str, float, float]] = {}
    inside = False
    for row, line in enumerate(text.decode(text.read_bytes(path), str(path)).splitlines(), 1):
        if _SECTION_END.search(line):
            inside = _HEADINGS[scale] in line
        elif inside and re.match(r"\s*\d+:", line):
            if not (parts := _LINE.fullmatch(line)):
                raise DataError(f"{path}, row {row}: {line.strip()!r} is not a whole estimate.")
            if int(parts[1]) in found:
                raise DataError(f"{path} holds several models. Save the output of one on its own.")
            name = " ".join(parts[2].split()) or parts[1]
            found[int(parts[1])] = name, _figure(parts[3]), _figure(parts[4])
    if not found:
        raise DataError(
            f"{path} has no table headed {_HEADINGS[scale]!r}. Give the full output of a run of "
            "Program MARK that finished."
        )
    names, mean, se = zip(*found.values(), strict=True)
    return names, np.array(mean), np.array(se)


def _records(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = 0
    while position < len(content):
        marker = content[position : position + 4]
        end = position + 4 + int.from_bytes(marker, "little")
        if content[end : end + 4] != marker:
            return
        yield content[position + 4 : position + 12], content[position + 12 : end]
        position = end + 4


def _read_vcv(path: Path, scale: str) -> tuple[np.ndarray, np.ndarray]:
    mean, rows = None, []
    for tag, body in _records(text.read_bytes(path)):
        if tag == f"{scale.upper()} PAR".encode() and len(body) % 8 == 0:
            mean = body
        elif mean and tag.startswith(b"ROW") and len(body) == len(mean):
            rows.append(np.frombuffer(body, "<f8"))
            if len(rows) == len(mean) // 8:
                return np.frombuffer(mean, "<f8").copy(), np.array(rows)
    raise DataError(
        f"{path} does not hold the whole covariance of the {scale} parameters. Give the binary "
        ".vcv file as Program MARK wrote it."
    )
