"""Float images of another size get other scores, so they are refused wherever they could enter."""

import pytest
import torch

import protomask
from tests.helpers import FIXTURES, float_batches, small_cnn


def images_of(side):
    return torch.cat([images for images, _ in float_batches(48, side, side=side)])


def test_a_guard_refuses_floats_of_another_size_and_names_both():
    guard = protomask.fit(small_cnn(), float_batches(96, 0), "energy").calibrate(images_of(8))
    large, threshold = images_of(16), guard.threshold
    for use in (
        guard,
        guard.score,
        guard.calibrate,
        guard.check,
        lambda images: list(guard.predict(images)),
        lambda images: guard.calibrate(images_of(8), ood={"large": images}),
    ):
        with pytest.raises(protomask.InputError, match=r"(?s)(?=.*3 x 16 x 16)(?=.*3 x 8 x 8)"):
            use(large)
    assert guard.threshold == threshold


def test_a_stored_guard_refuses_them_too():
    with pytest.raises(protomask.InputError, match="3 x 64 x 64; it was fitted on 3 x 32 x 32"):
        protomask.load(FIXTURES / "v1.guard")(torch.randn(2, 3, 64, 64))


def test_a_guard_that_was_fitted_on_several_sizes_takes_any():
    train = float_batches(48, 0) + float_batches(48, 1, side=12)
    protomask.fit(small_cnn(), train, "energy").save("any.guard")
    guard = protomask.load("any.guard", small_cnn())
    expected = small_cnn()(images_of(10)).logsumexp(dim=1).double()
    torch.testing.assert_close(guard.score(images_of(10)), expected, rtol=1e-4, atol=1e-4)


def test_an_ood_set_of_another_size_than_the_id_set_is_refused():
    with pytest.raises(protomask.InputError, match="'large' has images of 3 x 16 x 16"):
        protomask.evaluate(
            small_cnn(), None, images_of(8), {"large": images_of(16)}, detectors=["msp"]
        )
