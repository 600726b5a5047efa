import numpy as np
import pytest
import torch

from protomask.detectors.fitting.selection import counts_up_to_percentile


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("percent", [0, 10, 50, 90, 100])
def test_the_counts_are_those_of_numpys_percentile(percent, ties):
    random = np.random.default_rng(0)
    ascending, scales = np.sort(random.normal(size=(400, 300))), random.random((6, 400))
    if ties:
        ascending, scales = ascending.round(1), scales * (scales > 0.3)
    scaled = scales[:, :, None] * ascending
    expected = (scaled <= np.percentile(scaled, percent, axis=(1, 2), keepdims=True)).sum(axis=2)
    found = counts_up_to_percentile(torch.tensor(ascending), torch.tensor(scales), percent)
    assert np.array_equal(found, expected)
