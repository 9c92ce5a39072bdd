"""Just enough reading of Stan to tell an edit from a comment, and to list what is declared."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from popssm.errors import DataError

_TOKEN = re.compile(
    r'//[^\n]*|/\*.*?\*/|("[^"\n]*"|[A-Za-z]\w*|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\S)', re.DOTALL
)
_TYPE = re.compile(
    r"array|tuple|int|real|complex|simplex|(positive_)?ordered|cholesky_factor_co(rr|v)"
    r"|(complex_|complex_row_|row_|unit_|sum_to_zero_)?vector"
    r"|(complex_|corr_|cov_|sum_to_zero_|(row|column)_stochastic_)?matrix"
)
_PLAIN = ("real", "vector", "row_vector", "matrix")
_OUTPUT = ("parameters", "transformed parameters", "generated quantities")
_DEPTH = dict.fromkeys("([{", 1) | dict.fromkeys(")]}", -1)


class Declared(NamedTuple):
    kind: str  # of an array's elements
    limits: str  # what stands between < and >
    dims: tuple[str, ...]  # without spaces, such as n_years-1

    @property
    def plain(self) -> bool:
        """Whether each element can vary apart from the others."""
        return self.kind in _PLAIN


class Source:
    """A program that need not be valid. Stan itself says what is wrong with one."""

    def __init__(self, code: str) -> None:
        self.code = code
        found = [x for x in _TOKEN.finditer(code) if x[1]]
        self.tokens = [x[1] for x in found]
        self.blocks: dict[str, list[str]] = {}
        self._starts: dict[str, int] = {}
        begun = opened = 0
        for i, (token, depth) in enumerate(_depths(self.tokens)):
            if token == "{" and not depth:
                opened = i
            elif token == "}" and not depth:
                title = " ".join(self.tokens[begun:opened])
                self.blocks[title] = self.tokens[opened + 1 : i]
                self._starts[title], begun = found[begun].start(), i + 1
        self.data, self.parameters = self._declared("data"), self._declared("parameters")
        self.outputs = {k: x for block in _OUTPUT for k, x in self._declared(block).items()}

    @classmethod
    def read(cls, path: Path) -> "Source":
        try:
            raw = path.read_bytes()
        except OSError as error:
            raise DataError(f"The program {path} cannot be opened: {error.strerror}.") from None
        wide = raw.startswith((b"\xff\xfe", b"\xfe\xff"))  # as Windows PowerShell writes files
        source = cls(raw.decode("utf-16" if wide else "utf-8-sig", "replace").replace("\r\n", "\n"))
        if "#" in source.tokens:
            raise DataError(
                f"{path} has a # outside its comments. Write comments with //, and paste in the "
                "text of any #include, since a fit keeps its program as one text."
            )
        if fault := _unmatched(source.code):  # or its blocks would be misread, and that be blamed
            raise DataError(f"{path} has a syntax error: {fault}.")
        return source

    def assignments(self, block: str) -> set[tuple[str, ...]]:
        """Its statements with = or ~, each headed by the variable that it sets or samples."""
        found, statement = set(), list[str]()
        for token in self.blocks.get(block, []):
            if token != ";":
                statement.append(token)
                continue
            level, start, target = 0, 0, ""
            for i, word in enumerate(statement):
                if not level and word in "{}":
                    start = i + 1
                elif not level and word in "=~":
                    found.add((target, *statement[start:]))
                    break
                level += (word in "([") - (word in ")]")
                target = word if not level and word.isidentifier() else target
            statement = []
        return found

    def before(self, *blocks: str) -> str:
        """The text up to the first of some blocks."""
        return self.code[
            : min((self._starts[x] for x in blocks if x in self._starts), default=None)
        ]

    def _declared(self, block: str) -> dict[str, Declared]:
        found: dict[str, Declared] = {}
        statement: list[str] = []
        for token, depth in _depths(self.blocks.get(block, [])):
            declares = bool(statement and _TYPE.fullmatch(statement[0]))
            if not depth and (token == ";" or (token == "}" and not declares)):
                found |= _declaration(statement) if declares else {}
                statement = []
            else:
                statement.append(token)
        return found


def _unmatched(code: str) -> str | None:
    opened: list[re.Match[str]] = []
    for found in (x for x in _TOKEN.finditer(code) if x[1] in _DEPTH):
        if _DEPTH[found[1]] > 0:
            opened.append(found)
        elif opened and opened[-1][1] + found[1] in ("()", "[]", "{}"):
            opened.pop()
        else:
            opened = opened or [found]
            break
    line = opened and code.count("\n", 0, opened[-1].start()) + 1
    return f"the {opened[-1][1]} on line {line} has no match" if opened else None


def _depths(tokens: list[str]) -> Iterator[tuple[str, int]]:
    """Each token, with the number of brackets around it."""
    depth = 0
    for token in tokens:
        change = _DEPTH.get(token, 0)
        yield token, min(depth, depth + change)
        depth += change


def _split(tokens: list[str]) -> list[list[str]]:
    parts: list[list[str]] = [[]]
    for token, depth in _depths(tokens):
        if token == "," and not depth:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _declaration(rest: list[str]) -> dict[str, Declared]:
    def between(opening: str, closing: str) -> list[str]:
        if rest[:1] != [opening]:
            return []
        end = next((i for i, x in enumerate(_depths(rest)) if x == (closing, 0)), len(rest))
        inner, rest[:] = rest[1:end], rest[end + 1 :]
        return inner

    kind, sizes = rest.pop(0), []
    if kind == "array":
        sizes = _split(between("[", "]"))
        kind = rest.pop(0) if rest else ""
    between("(", ")")
    limits = "".join(between("<", ">"))
    dims = tuple("".join(x) for x in sizes + _split(between("[", "]")) if x)
    return {part[0]: Declared(kind, limits, dims) for part in _split(rest) if part}
