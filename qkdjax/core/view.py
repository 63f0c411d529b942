"""Short views of objects, as text for a prompt and as HTML for a notebook.

A class inherits from `Viewed` and describes itself once, as a `View`, from which both forms are made.
"""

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
        """Return the view as lines of text, with the table's columns aligned."""
        columns = zip(*self.rows, strict=True)
        widths = [max(map(len, column)) for column in columns]
        lines = [self.title, *self.sentences]
        for row in self.rows:
            cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
            lines.append("  ".join(cells).rstrip())
        lines.append(self.more)
        return "\n".join(line for line in lines if line)

    def html(self) -> str:
        """Return the view as one HTML element, with all its text escaped."""
        table = ""
        for number, row in enumerate(self.rows):
            tag = "th" if number == 0 else "td"
            cells = "".join(_element(tag, cell) for cell in row)
            table += f"<tr>{cells}</tr>"
        sentences = "".join(_element("p", sentence) for sentence in self.sentences)
        parts = f"{_element('b', self.title)}{sentences}<table>{table}</table>{_element('p', self.more)}"
        # The classes keep Jupyter from reading the text between two dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{parts}</div>'


class Viewed:
    """A base class for objects that show their `_view` at a prompt and in a notebook.

    A dataclass that inherits from it needs `repr=False`, or its own `__repr__` would replace this one.
    """

    def _view(self) -> View:
        """Return what to show. Each subclass defines this."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()


def _element(tag: str, text: str) -> str:
    return f'<{tag} style="text-align: left">{escape(text)}</{tag}>'
