"""The page of the paper's study: its nine figures, and the claims that the paper draws from each.

`layout` puts the page together. `reliability`, `costs` and `levers` draw the figures from the run's tables,
with the violins and boxes of `shapes`.
"""

from qkdjax.report.pages.paper.layout import sections

__all__ = ["sections"]
