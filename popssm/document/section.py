"""What a report is made of, whether it is written as HTML or as Markdown."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from popssm.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Block:
    kind: str  # text, warning, table, figure, code or section
    content: Any
    note: str = ""  # a caption, or the language of code


class Section:
    """A part of a report: `fit.report(path, sections=[ps.Section("Credits", "Counts by ...")])`.

    `content` is any run of text, DataFrames, matplotlib figures and further sections. The methods
    add to it, and return the section so that they can be chained. A `collapsed` section opens on
    a click. Your sections follow the overview, or end the report if they are an `appendix`.
    """

    def __init__(
        self, title: str, *content: Any, collapsed: bool = False, appendix: bool = False
    ) -> None:
        if not isinstance(title, str):
            raise ModelError(f"A section starts with its title, not a {type(title).__name__}.")
        self.title, self.collapsed, self.appendix = title, collapsed, appendix
        self._blocks: list[Block] = []
        self.add(*content)

    def add(self, *content: Any) -> Self:
        """Add text, DataFrames, figures and sections, each as its type suggests."""
        for item in content:
            if isinstance(item, str):
                self.text(item)
            elif isinstance(item, pd.DataFrame | pd.Series):
                self.table(item)
            elif isinstance(item, Section):
                self._blocks.append(Block("section", item))
            else:
                self.figure(item)
        return self

    def text(self, text: str) -> Self:
        """Plain text, never markup. A blank line starts a paragraph; web addresses are linked."""
        paragraphs = "\n".join(line.strip() for line in str(text).splitlines()).split("\n\n")
        self._blocks += [Block("text", " ".join(x.split("\n")).strip()) for x in paragraphs if x]
        return self

    def warning(self, text: str) -> Self:
        """Text that the reader must not miss."""
        self._blocks.append(Block("warning", str(text)))
        return self

    def table(self, table: pd.DataFrame | pd.Series, *, caption: str = "") -> Self:
        """A table. Its index is shown unless it merely numbers the rows."""
        if not isinstance(table, pd.DataFrame | pd.Series):
            raise ModelError(f"A table must be a DataFrame, not a {type(table).__name__}.")
        self._blocks.append(Block("table", pd.DataFrame(table).copy(), caption))
        return self

    def figure(self, figure: "Figure", *, caption: str = "") -> Self:
        """A matplotlib figure, or one of its axes."""
        whole = figure if hasattr(figure, "savefig") else getattr(figure, "figure", None)
        if not hasattr(whole, "savefig"):
            raise ModelError(
                f"The section {self.title!r} can hold text, DataFrames, matplotlib figures and "
                f"sections, but not a {type(figure).__name__}."
            )
        self._blocks.append(Block("figure", whole, caption))
        return self

    def code(self, code: str, *, language: str = "") -> Self:
        """Code, shown exactly as it is."""
        self._blocks.append(Block("code", str(code).rstrip(), language))
        return self

    def _open_with(self, text: str) -> Self:
        self._blocks.insert(0, Block("text", text))
        return self

    def __repr__(self) -> str:
        return f"<Section {self.title!r}: {', '.join(b.kind for b in self._blocks) or 'empty'}>"

    def _repr_html_(self) -> str:
        from popssm.document.html import fragment

        return fragment(self)
