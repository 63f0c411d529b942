"""What makes one structure better than another."""

from typing import NamedTuple

_DIGITS = 8  # of a figure in a rank, so that rounding decides nothing

Rank = tuple[float, ...]


class Standing(NamedTuple):
    """The figures by which structures are compared."""

    overspent: float  # the capital beyond the budget
    exposed: int  # links that break the rule `survive_cut`
    left_out: int  # pairs of a site and a class that need QKD, and stay on PQC
    missing: float  # protected pairs that miss their SLAs, each by how badly
    value: float  # of the protected traffic, if it were never short of key
    objective: float  # `options.objective`

    @property
    def shortfall(self) -> float:
        """The count of all that misses an SLA, and need not."""
        return self.left_out + self.missing


class Aim(NamedTuple):
    """What a search is after. Without a `budget` that is the fewest misses, and then the lowest objective.

    With one it is the most value. But first it must meet all SLAs that a plan without a budget meets, which
    has the `least_shortfall`. If it cannot, it must at least meet those of the traffic that it protects.
    """

    budget: float | None = None
    least_shortfall: float = 0.0

    def rank(self, standing: Standing) -> Rank:
        """Return a tuple that is lower for the better of two standings."""
        rules = (standing.overspent, standing.exposed)
        objective = _rounded(standing.objective)
        if self.budget is None:
            return (*rules, standing.shortfall, objective)
        falls_short = standing.shortfall > self.least_shortfall
        return (*rules, falls_short, falls_short * standing.missing, -_rounded(standing.value), objective)


def _rounded(figure: float) -> float:
    return float(f"{figure:.{_DIGITS}g}")
