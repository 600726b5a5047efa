"""Learning to detect defects: extracting patch features, fitting the detector, and anomaly maps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.batches import required
from protomask.data.preprocessing.transform import Transform
from protomask.data.splits.groups import one_per_group
from protomask.detectors import registry
from protomask.detectors.base import Detector
from protomask.detectors.methods.patches import scores_of_maps
from protomask.engine.backbone import Backbone
from protomask.engine.embedding import Embedded
from protomask.errors import InputError, option
from protomask.guard.unusual_parts import stand_out
from protomask.learning.split import FOLDS, LearningSplit, group_numbers, with_scores
from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import Layout
from protomask.models.extraction.patches import find_blocks
from protomask.models.hardware import device_of
from protomask.models.passes import probe_images, run_model

FEWEST_IMAGES = 10


def for_patches(
    usual: Backbone, images: ImageSet, resolution: int | None
) -> tuple[Extractor, Transform]:
    """Prepare a pretrained backbone for defect detection, which needs features for each patch.

    `usual` is the backbone with its default transform. Return two values: an extractor of patch
    features, and a new transform.

    The new transform resizes all images to one size, without cropping. That size has the typical
    aspect ratio of `images`, and its height * width is about `resolution ** 2`.
    """
    model, own = usual.model, required(usual.transform)
    blocks, step = find_blocks(model, probe_images(own.shape))
    height, width = images.typical_size()
    side = resolution or 2 * math.sqrt(math.prod(own.shape[1:]))
    stretch = math.sqrt(height / width)
    rows = max(round(side * stretch / step), 2)
    columns = max(round(side * (1 / stretch) / step), 2)
    if rows * columns > limits.PATCHES or step * max(rows, columns) > limits.INPUT_SIDE:
        raise InputError(
            f"An input of {step * rows:,} x {step * columns:,} is past the limit of "
            f"{limits.PATCHES:,} patches or {limits.INPUT_SIDE:,} pixels. "
            f"Lower {option('resolution')}."
        )
    transform = replace(
        own, size=(step * rows, step * columns), shorter_side=None, crop_mode="center"
    )
    try:
        run_model(model, probe_images(transform.shape))
    except InputError as error:
        if resolution:
            raise InputError(f"{error} Leave out {option('resolution')}.") from None
        transform = replace(transform, size=own.size)
    example = images.example(transform, 8)
    if example is not None and example.shape[1:] != transform.shape:
        raise InputError("Floats cannot be resized. For defects, give files, PIL images or uint8.")
    layout = Layout(usual.extractor.layout.head, blocks=blocks, patch_size=step)
    return Extractor(model, layout), transform


@torch.no_grad()
def fit_patches(
    split: LearningSplit, backbone: Backbone, seed: int
) -> tuple[Detector, LearningSplit]:
    """Fit the defect detector on the training images, and score the held-out and test images.

    Return two values: the detector, and a copy of `split` with scores and anomaly maps added.

    If `split` has no held-out images, the training images are scored by cross-validation, so that
    their scores can be used to set the OOD threshold.
    """
    detector = fitted_on(list(split.train.patches), backbone, seed)

    def scored(part: Embedded) -> Embedded:
        patches = (whole_patches(part, index, backbone) for index in range(len(part)))
        return _with_maps(part, [_map_of(each, detector) for each in patches])

    split = with_scores(split, scored)
    if split.held_out:
        return detector, split
    train = split.train
    maps = cross_fitted_maps([train], np.ones(len(train), bool), whole_patches, backbone, seed)
    can_be_judged = ~_in_lone_groups(train, maps)
    return detector, replace(split, train=_with_maps(train, maps), can_be_judged=can_be_judged)


@torch.no_grad()
def scores_under(detector: Detector, part: Embedded, backbone: Backbone) -> Tensor:
    """Score each image of the dataset `part` with a fitted defect detector.

    `detector` must have been fitted on patch features that `backbone` extracts.
    """
    patches = (whole_patches(part, index, backbone) for index in range(len(part)))
    return scores_of_maps(torch.stack([_map_of(each, detector) for each in patches])).double()


def _with_maps(part: Embedded, maps: list[Tensor]) -> Embedded:
    stacked = torch.stack(maps)
    return replace(part, maps=stacked, scores=scores_of_maps(stacked).double())


def _in_lone_groups(train: Embedded, maps: Sequence[Tensor]) -> np.ndarray:
    """Return a mask of the training images that seem to be the only examples of a rare product.

    Similar images are put into one group, and cross-validation leaves out a whole group at a time.
    Suppose that the only five blue caps among many red ones form one group. They are then scored by
    a detector that has seen no blue cap, so they look too anomalous to be used for the OOD
    threshold.

    `maps` holds each image's cross-validated anomaly map. The mask is True for every group that has
    an unusually high anomaly score and at least three distinct images.
    """
    groups = group_numbers(train).numpy()
    chosen = one_per_group(groups)
    peaks = np.array([float(maps[place].max()) for place in chosen])
    is_far = stand_out(peaks, np.zeros(len(chosen)), np.ones(len(chosen), bool))
    sizes = [len(train.fingerprints[groups == group].unique()) for group in groups[chosen]]
    return np.isin(groups, groups[chosen][is_far & (np.array(sizes) >= 3)])


def cross_fitted_maps(
    parts: Sequence[Embedded],
    is_trusted: np.ndarray,
    patches_of: Callable[[Embedded, int, Backbone], Tensor],
    backbone: Backbone,
    seed: int,
) -> list[Tensor]:
    """Compute each image's anomaly map by cross-validation, with a detector not fitted on it.

    Args:
        parts: The datasets. The maps are returned in the order of their images.
        is_trusted: A mask of the images that the detector may be fitted on.
        patches_of: A function that returns an image's patch features. It is called as
            `patches_of(dataset, index, backbone)`.
        backbone: The backbone that extracted the features.
        seed: The random seed for fitting the detector.
    """
    images = [(part, index) for part in parts for index in range(len(part))]
    stored = np.concatenate([part.patches for part in parts])
    folds = group_numbers(*parts).numpy() % FOLDS
    maps = {}
    for fold in np.unique(folds):
        detector = fitted_on(list(stored[is_trusted & (folds != fold)]), backbone, seed)
        for place in np.flatnonzero(folds == fold).tolist():
            maps[place] = _map_of(patches_of(*images[place], backbone), detector)
    return [maps[place] for place in range(len(images))]


def whole_patches(part: Embedded, index: int, backbone: Backbone) -> Tensor:
    """Return the full grid of patch features for the image at `index` in the dataset `part`.

    If only a sample of the image's patches was kept in memory, the backbone is run again.
    """
    if part.patches[index].ndim == 4:
        return part.patches[index]
    transform = required(backbone.transform)
    image = part.images.load(transform, [index]).to(device_of(backbone.model))
    (patches,) = backbone.extractor(image, ["patches"], transform.normalize).patches
    return patches


def kept_patches(part: Embedded, index: int, backbone: Backbone) -> Tensor:
    """Return the stored patch features of the image at `index` in the dataset `part`.

    Unlike `whole_patches`, this never runs `backbone`, so it may return only a random sample of the
    image's patches. The patches are laid out as a grid of height 1.
    """
    # To save memory, only a sample of the patches may have been kept, and it has no 2-D layout.
    # `backbone` is a parameter only to match the signature of `whole_patches`.
    return part.patches[index].flatten(0, -3)[None]


def fitted_on(patches: list[Tensor], backbone: Backbone, seed: int) -> Detector:
    """Return a defect detector that is fitted on `patches`, the patch features of some images."""
    device = backbone.extractor.head.weight.device
    return registry.create("patches").fit_patches(patches, seed).to(device)


def _map_of(patches: Tensor, detector: Detector) -> Tensor:
    device = detector.get_buffer("stored").device
    return detector.maps(patches[None].to(device).float())[0].cpu()
