import numpy as np
import pytest
from scipy.stats import beta

from protomask import InputError
from protomask.guard.conformal import threshold_rank


@pytest.mark.parametrize(
    ("tpr", "confidence", "needed"),
    [(0.95, None, 19), (0.9, None, 9), (0.99, None, 99), (0.95, 0.95, 59)],
)
def test_too_few_images_says_how_many_are_needed(tpr, confidence, needed):
    assert threshold_rank(needed, tpr, confidence) == 1
    for count in (0, needed - 1):
        with pytest.raises(InputError, match=f"at least {needed} held-out"):
            threshold_rank(count, tpr, confidence)


@pytest.mark.parametrize("count", [100, 999, 5000])
def test_the_rank_is_the_largest_that_keeps_the_promise(count):
    k = threshold_rank(count, 0.95)
    assert beta.mean(count + 1 - k, k) >= 0.95 - 1e-12 > beta.mean(count - k, k + 1)
    k = threshold_rank(count, 0.95, 0.9)
    assert beta.sf(0.95, count + 1 - k, k) >= 0.9 > beta.sf(0.95, count - k, k + 1)


def test_simulated_coverage():
    accepted = 1 - np.sort(np.random.default_rng(0).random((20_000, 199)), axis=1)
    assert accepted[:, threshold_rank(199, 0.95) - 1].mean() == pytest.approx(0.95, abs=5e-4)
    assert (accepted[:, threshold_rank(199, 0.95, 0.9) - 1] >= 0.95).mean() >= 0.9


@pytest.mark.parametrize("tpr", [0, 1, 95, float("nan")])
def test_a_share_lies_between_0_and_1(tpr):
    with pytest.raises(InputError, match="between 0 and 1"):
        threshold_rank(100, tpr)
