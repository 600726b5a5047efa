"""With no GPU at hand: tensors on the `meta` device have no values, so code that runs on them
neither waits for a value on the host nor mixes in a tensor made on the CPU."""

import pytest
import torch

from protomask import Features, Statistics
from protomask.data.augment import crop_and_flip
from protomask.data.fingerprints import image_fingerprints
from protomask.data.transform import CIFAR
from protomask.models.backbones import build
from protomask.models.fast.dense_inference import DensePass
from protomask.models.fast.folding import folded_copy
from protomask.models.hardware import exact_float32
from tests.helpers import fitted, random_head
from tests.protomask.detectors.test_detectors import FROM_FEATURES, LABELS, TRAIN

ELSEWHERE = Features(*(column.to("meta") for column in TRAIN))


@pytest.mark.parametrize("name", FROM_FEATURES)
def test_detectors_score_on_another_device(name):
    scores = fitted(name, random_head(), TRAIN, LABELS).to("meta")(ELSEWHERE)
    assert scores.is_meta and scores.shape == (300,)


def test_a_batch_goes_from_pixels_to_statistics_on_another_device():
    images = torch.empty(4, 3, 32, 32, dtype=torch.uint8, device="meta")
    draws = torch.empty(4, 2, device="meta").long(), torch.empty(4, device="meta").bool()
    dense = DensePass(folded_copy(build("densenet", 5, 10), ()).to("meta"), torch.float16)
    maps, stages = dense(CIFAR.normalize(crop_and_flip(images, *draws, 4)), moments=True)
    assert maps.shape[2:] == (8, 8) and len(stages) == 3 and image_fingerprints(images).is_meta
    statistics = Statistics(random_head().to("meta"), sample_size=100)
    statistics.update(ELSEWHERE, LABELS.to("meta"), 0)
    assert statistics.sample.pooled.shape == (100, 40)


def test_tf32_is_off_only_while_features_are_extracted():
    with exact_float32(torch.device("cuda")):
        assert torch.backends.cudnn.enabled and not torch.backends.cudnn.allow_tf32
    assert torch.backends.cudnn.allow_tf32
