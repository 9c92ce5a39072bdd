"""Reading the Markdown pages."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "docs" / "example"
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return [found[2] for found in FENCED.finditer(read(page)) if found[1] == language]


def run(page):
    """Run a page's Python in order, so that a traceback has its line numbers; give its names."""
    text, names = read(page), {"__name__": "manual"}
    for found in FENCED.finditer(text):
        if found[1] == "python":
            padding = "\n" * text.count("\n", 0, found.start(2))
            exec(compile(padding + found[2], str(ROOT / page), "exec"), names)
    return names
