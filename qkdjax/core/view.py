"""Short views of objects, as text for a prompt and as HTML for a notebook."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple


class View(NamedTuple):
    """A title, sentences, a table whose first row is its header, and where to find more. All plain text."""

    title: str
    rows: Sequence[Sequence[str]] = ()
    sentences: Sequence[str] = ()
    more: str = ""

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in self.rows]
        return "\n".join(filter(None, [self.title, *self.sentences, *table, self.more]))

    def html(self) -> str:
        rows = [
            "".join(_element("td" if number else "th", cell) for cell in row)
            for number, row in enumerate(self.rows)
        ]
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        sentences = "".join(_element("p", sentence) for sentence in self.sentences)
        parts = f"{_element('b', self.title)}{sentences}<table>{table}</table>{_element('p', self.more)}"
        # The classes keep Jupyter from reading the text between two dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{parts}</div>'


class Viewed:
    """Shows its `_view`. A dataclass needs `repr=False`."""

    def _view(self) -> View:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()


def _element(tag: str, text: str) -> str:
    return f'<{tag} style="text-align: left">{escape(text)}</{tag}>'
