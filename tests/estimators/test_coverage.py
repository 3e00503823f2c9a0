"""A quick part of coverage.py."""

import pytest

from tests.estimators import coverage
from tests.estimators.coverage import share_held


@pytest.mark.parametrize("case", coverage.MANY)
def test_intervals_hold_the_true_value_and_narrower_ones_would_not(case):
    """Of 400 intervals at 95%, 91% is four standard errors less. Those 28% too narrow hold 84%, four under it."""
    answer, truth = case(0)
    assert answer.met and answer.value.size == 400
    assert share_held([(answer, truth)], narrowed=0.72) < 0.91 < share_held([(answer, truth)])
    if case is coverage.default_route:
        (level,) = answer.levels
        assert level.low_rank > 5 * level.full_order and level.correction != 0


@pytest.mark.parametrize(
    ("case", "seeds"),
    [
        (coverage.long_step, 8),
        (coverage.heavy_tail_alone, 16),
        (coverage.rare_quantile, 4),
        (coverage.rare_parameter_or_start, 4),
        *(
            pytest.param(case, 4, marks=pytest.mark.slow)
            for case in (coverage.quantile, coverage.hidden_event, coverage.rare_at_many_times)
        ),
        *(
            pytest.param(case, 1, marks=pytest.mark.slow)
            for case in (
                coverage.rare_event,
                coverage.curve,
                coverage.rare_on_both_sides,
            )
        ),
    ],
)
def test_a_few_seeds_hold_the_true_value(case, seeds):
    """Three quarters must, and all must within one and a half times their intervals."""
    results = [case(seed) for seed in range(seeds)]
    assert all(
        answer.met and answer.rare == (case in coverage.BY_SUBSETS)
        for answer, _ in results
        if case is not coverage.curve
    )
    assert share_held(results) >= 0.75 and share_held(results, narrowed=1.5) == 1


@pytest.mark.slow
def test_a_rare_event_in_a_sampled_field_agrees_with_brute_force(monkeypatch):
    monkeypatch.setattr(coverage, "brute_force", lambda whole=coverage.brute_force: whole(count=20_000))
    answer, truth = coverage.rare_in_a_field(0)
    assert answer.met and answer.rare and answer.levels[0].low_rank > 5 * answer.levels[0].full_order
    assert 0.85 * answer.low < truth < 1.15 * answer.high  # The brute force has an error of its own.
