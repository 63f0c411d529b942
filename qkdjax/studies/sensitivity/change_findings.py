"""The findings on what would change the answer: the strongest levers, and the flips of the verdict."""

from collections.abc import Iterator

import pandas as pd

from qkdjax.core import digits
from qkdjax.core.wording import NAMES, counted, flip_values, listing, short_quantity
from qkdjax.estimation.levers import ROUNDING, is_design_choice, ranked, ranked_figures
from qkdjax.estimation.phrases import keyed
from qkdjax.model.params import enters_simulation
from qkdjax.studies.sensitivity.flips import Flips
from qkdjax.studies.sensitivity.ray import Flip
from qkdjax.studies.sensitivity.verdict import NONE

_NAMED_FLIPS = 3  # this many of the nearest are named, whatever they lead to


def lever_advice(levers: pd.DataFrame, scope: str, when: str) -> list[str]:
    """Name the planner's choice that moves Hybrid's downtime most, and the one that moves its LCoSec most.

    `when` is the word for when to change them: `first` or `next`. A figure that no choice moves is left out.
    """
    sentences = []
    for metric, figure in ranked_figures(levers, scope).items():
        rows = ranked(levers, "hybrid", metric)
        choices = rows[rows["design"] & (rows["elasticity"].abs() >= ROUNDING)]
        if len(choices):
            sentences.append(_advice(choices.iloc[0], figure, when))
    return sentences


def _advice(lever: pd.Series, figure: str, when: str) -> str:
    """Say what a change of 1% saves, for one row of `levers.csv`."""
    elasticity = lever["elasticity"]
    low = lever["elasticity_low"]
    high = lever["elasticity_high"]
    verb = "lowering" if elasticity > 0 else "raising"
    saving = digits.estimate(elasticity, low, high).value.removeprefix("−")
    sentence = (
        f"To cut Hybrid's {figure}, change {keyed(lever['parameter'])} {when}: {verb} it by 1% from "
        f"{short_quantity(lever['value'], lever['unit'])} saves {saving}%."
    )
    if low < 0 < high:
        sentence += " But this run cannot rule out no gain; raise run.seeds."
    return sentence


def flip_sentences(flips: Flips, verdict: str) -> tuple[str, list[str]]:
    """Return one finding with the nearest flip to each other verdict, and further findings with more."""
    if not flips.confirmed:
        aim = "lets an architecture meet every SLA" if verdict == NONE else "overturns the verdict"
        return f"No change of one parameter was found that {aim}.", []

    nearest = ["One change can overturn the verdict."]
    further = []
    for verdict_after, named in _flips_to_name(flips.confirmed).items():
        if verdict_after == NONE:
            outcome = "No architecture is shown to meet every SLA"
        else:
            outcome = f"{NAMES[verdict_after]} becomes the cheapest to meet every SLA"
        moves = [_move(flip, flips.units[flip.parameter]) for flip in named]
        nearest.append(f"{outcome} if {moves[0]}.")
        if len(moves) > 1:
            further.append(f"{outcome} also if {', or if '.join(moves[1:])}.")
    return " ".join(nearest), further


def _flips_to_name(confirmed: list[Flip]) -> dict[str, list[Flip]]:
    """Choose the flips that the findings name, and group them by the verdict to which they lead.

    These are the few nearest of all, and for each architecture the nearest of each kind that leads to it.
    """
    by_verdict: dict[str, list[Flip]] = {}
    for rank, flip in enumerate(confirmed):
        named_kinds = [_kind(named) for named in by_verdict.get(flip.verdict_after, [])]
        is_news = flip.verdict_after != NONE and _kind(flip) not in named_kinds
        if rank < _NAMED_FLIPS or is_news:
            by_verdict.setdefault(flip.verdict_after, []).append(flip)
    return by_verdict


def _kind(flip: Flip) -> tuple[bool, bool]:
    """Return whether a flip starts from a value of 0, and whether a planner can choose its parameter."""
    return flip.value == 0, is_design_choice(flip.parameter)


def _move(flip: Flip, unit: str) -> str:
    """Say from which value to which the parameter moves, as a clause."""
    before, after = flip_values(flip.value, flip.flips_at, unit)
    return f"{keyed(flip.parameter)} {_direction(flip)} from {before} to {after}"


def _direction(flip: Flip) -> str:
    return "falls" if flip.flips_at < flip.value else "rises"


def search_gaps(flips: Flips) -> Iterator[str]:
    """Yield a finding on the flips that the search may have missed, if there may be any."""
    gaps = []
    if flips.predicted:
        nearest = flips.predicted[0]
        gaps.append(
            f"The gradients predict {counted(len(flips.predicted), 'unconfirmed flip')}, which flips.csv "
            f"leaves out; the nearest is if {keyed(nearest.parameter)} {_direction(nearest)}. "
            "Raise sensitivity.flips to confirm more."
        )
    elif not any(enters_simulation(flip.parameter) for flip in flips.confirmed):
        gaps.append(
            "Fibre, key rates, buffers, demand and events were searched only where their "
            "gradients point to a flip. A large change in them may still give one."
        )
    if flips.left_out:
        gaps.append(f"Not searched, for having a value for each pool: {listing(flips.left_out)}.")
    if gaps:
        yield " ".join(gaps)
