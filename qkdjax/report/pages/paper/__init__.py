"""The page of the paper's study: its nine figures, and the claims that the paper draws from each."""

from qkdjax.report.pages.paper.layout import sections

__all__ = ["sections"]
