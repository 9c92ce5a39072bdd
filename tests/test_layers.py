"""What import-linter cannot see. The layers themselves are its contracts, in pyproject.toml."""

import ast
import re
from pathlib import Path

import popssm
from popssm.methods import METHODS

ROOT = Path(popssm.__file__).parent
MODULES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}


def nodes(kind):
    return [(at, x) for at, tree in MODULES.items() for x in ast.walk(tree) if isinstance(x, kind)]


def test_no_underscore_name_is_imported_from_another_package():
    crossing = [
        (at, alias.name)
        for at, x in nodes(ast.ImportFrom)
        for alias in x.names
        if re.match(r"_[^_]", alias.name) and x.module.split(".")[:2] != ["popssm", at[0]]
    ]
    assert not crossing


def test_only_the_table_of_methods_knows_their_names():
    compared = [
        (at, x.lineno)
        for at, x in nodes(ast.Compare | ast.MatchValue)
        if any(isinstance(y, ast.Constant) and y.value in METHODS for y in ast.walk(x))
    ]
    assert not compared
