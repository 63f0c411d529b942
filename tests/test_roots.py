"""The root search, on functions whose answers are known."""

import math

import pytest

from qkdjax.studies.tipping.roots import RootFinder, Sample

both = pytest.mark.parametrize("gradient", [True, False], ids=["gradient", "secant"])


def search(function, gradient, low=0.0, high=1.0, roughness=0.0):
    def sample(at):
        assert low <= at <= high
        slope = (function(at + 1e-9) - function(at)) / 1e-9
        return Sample(at, function(at), slope if gradient else None, roughness)

    return RootFinder(sample, low, high, 1e-3, relative=True)


def root_of(outcome):
    assert outcome.status == "found"
    return outcome.sample.at - outcome.sample.gap / outcome.sample.slope


@both
@pytest.mark.parametrize(
    ("function", "root", "most"),
    [
        (lambda x: x - 0.3, 0.3, 6),
        (lambda x: 0.5 - x, 0.5, 7),
        (lambda x: x, 0.0, 6),
        (lambda x: x**3 - 0.1, 0.1 ** (1 / 3), 8),
        (lambda x: math.exp(8 * x) - 30, math.log(30) / 8, 10),
        (lambda x: math.atan(200 * (x - 0.6)), 0.6, 16),  # plain Newton steps fly off
        (lambda x: max(x - 0.8, 0) - 0.01, 0.81, 12),
    ],
)
def test_a_single_crossing_is_found_in_a_few_steps(function, root, most, gradient):
    own = search(function, gradient)
    assert root_of(own.solve(5)) == pytest.approx(root, abs=1e-4)
    assert len(own.samples) <= most + (not gradient)  # an exact hit is then checked beside it


def test_a_root_far_below_the_range_keeps_its_digits():
    assert root_of(search(lambda x: x + x * x - 1e-6, True).solve(5)) == pytest.approx(1e-6, rel=1e-3)


@both
@pytest.mark.parametrize(
    ("function", "status"),
    [
        (lambda x: x + 1, "no_crossing"),
        (lambda x: (x - 0.4) ** 2 + 1e-3, "no_crossing"),
        (lambda x: math.sin(9 * x + 0.5), "several_crossings"),
        (lambda x: (x - 0.4) ** 2 - 1e-3, "several_crossings"),  # both lie between two scanned points
        (lambda x: 2.0, "flat"),
        (lambda x: 0.0, "flat"),
        (lambda x: max(x - 0.6, 0), "flat"),
        (lambda x: max(x - 0.1, 0), "flat"),
        (lambda x: max(x - 0.45, 0) + min(x - 0.3, 0), "flat"),
        (lambda x: math.nan, "undefined"),
        (lambda x: math.nan if x < 0.3 else x, "undefined"),
        (lambda x: -1.0 if x < 0.3 else 1.0, "jump"),
        (lambda x: x - (0.5 if x < 0.4 else 0.1), "jump"),
        (lambda x: x - (0.402 if x < 0.4 else -3), "jump"),  # one side all but reaches zero
    ],
)
def test_anything_else_is_named_and_has_no_root(function, status, gradient):
    outcome = search(function, gradient).solve(5)
    assert (outcome.status, outcome.sample) == (status, None)


@pytest.mark.parametrize("mirrored", [False, True])
def test_slopes_expose_a_crossing_behind_a_jump(mirrored):
    def sawtooth(x):
        x = 1 - x if mirrored else x
        return x + 3 if x < 0.1 else x - 0.6

    assert search(sawtooth, True).solve(2).status == "several_crossings"


def test_slopes_expose_three_crossings_inside_one_bracket():
    outcome = search(lambda x: (x - 0.3) * (x - 0.38) * (x - 0.45), True).solve(5)
    assert outcome.status == "several_crossings"


@both
def test_a_jump_is_bracketed(gradient):
    ((low, high),) = search(lambda x: -1.0 if x < 0.3 else 1.0, gradient).solve(5).brackets
    assert low < 0.3 <= high < low + 1e-4


def test_a_step_smaller_than_the_sampling_error_is_no_jump():
    outcome = search(lambda x: x - 0.3 + (-0.01 if x < 0.3 else 0.01), False, roughness=0.05).solve(5)
    assert root_of(outcome) == pytest.approx(0.3, abs=1e-3)


@both
def test_a_crossing_beside_an_undefined_stretch_is_found(gradient):
    outcome = search(lambda x: 1 / (x - 0.3) - 10 if x > 0.3 else math.nan, gradient).solve(5)
    assert root_of(outcome) == pytest.approx(0.4, abs=1e-4)


@both
def test_the_corrector_settles_or_gives_up(gradient):
    assert root_of(search(lambda x: x * x - 0.25, gradient).correct(0.52, 1.0, 1.0)) == pytest.approx(
        0.5, abs=1e-4
    )
    assert search(lambda x: x - 1.5, gradient).correct(0.9, 1.0, 1.0) is None
    assert search(lambda x: 0.5 - x, gradient).correct(0.4, 1.0, 1.0) is None
