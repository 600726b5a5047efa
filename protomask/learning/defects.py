"""Learning patches: the backbone at its resolution, the detector, and each image's map."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.batches import required
from protomask.data.preprocessing.decoding import read_image
from protomask.data.preprocessing.transform import Transform
from protomask.data.text import fold
from protomask.detectors import registry
from protomask.detectors.base import Detector
from protomask.detectors.methods.patches import enlarged
from protomask.engine.backbone import Backbone
from protomask.engine.embedding import Embedded
from protomask.errors import InputError, option, some
from protomask.evaluation.metrics import ood_metrics
from protomask.learning.fitting import FOLDS, group_numbers
from protomask.learning.split import LearningSplit
from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import Layout
from protomask.models.extraction.patches import find_blocks
from protomask.models.hardware import device_of
from protomask.models.passes import probe_images, run_model
from protomask.reports.text import percent

FEWEST_IMAGES = 10
#: Maps and masks are compared at this size, so that each image counts alike.
_MASK_SIZE = (112, 112)


def for_patches(
    usual: Backbone, images: ImageSet, resolution: int | None
) -> tuple[Extractor, Transform]:
    """The `usual` backbone with its patches, for whole images in their own aspect."""
    model, own = usual.model, required(usual.transform)
    blocks, step = find_blocks(model, probe_images(own.shape))
    places = range(0, len(images), len(images) // 16 + 1) if images.can_reread else ()
    sizes = [images.image(at).size for at in places]
    width, height = np.median(sizes or [images.native_size()[::-1]], axis=0)
    side, aspect = resolution or 2 * math.sqrt(math.prod(own.shape[1:])), math.sqrt(height / width)
    rows, columns = (max(round(side * share / step), 2) for share in (aspect, 1 / aspect))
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


def refuse_defects_among(classes: tuple[str, ...]) -> None:
    if len(classes) > 1 and {"good", "ok", "normal"}.intersection(map(fold, classes)):
        raise InputError(
            f"All of the classes {some(classes)} would be learnt as good parts. Give the folder "
            f"of good ones alone, or name the others in {option('unknown')}."
        )


@torch.no_grad()
def fit_patches(
    split: LearningSplit, backbone: Backbone, seed: int
) -> tuple[Detector, LearningSplit]:
    """And the split with maps. A small set's own come from fits without their fold."""
    refuse_defects_among(split.classes or ())
    train, transform = split.train, required(backbone.transform)
    device = backbone.extractor.head.weight.device

    def fitted(part: Embedded) -> Detector:
        return registry.create("patches").fit_patches(list(part.patches), seed).to(device)

    def maps_of(part: Embedded, detector: Detector) -> Tensor:
        maps = []
        for at, patches in enumerate(part.patches):
            if patches.ndim < 4:  # only a sample has been kept
                image = part.images.load(transform, [at]).to(device_of(backbone.model))
                (patches,) = backbone.extractor(image, ["patches"], transform.normalize).patches
            maps.append(detector.maps(patches[None].to(device).float()))
        return torch.cat(maps).cpu()

    detector = fitted(train)
    for name in ("held_out", "tested", "unknown"):
        if part := getattr(split, name):
            split = replace(split, **{name: replace(part, maps=maps_of(part, detector))})
    if split.held_out:
        return detector, split
    folds = group_numbers(train).numpy() % FOLDS
    parts = [
        maps_of(train.subset(folds == n), fitted(train.subset(folds != n)))
        for n in np.unique(folds)
    ]
    maps = torch.cat(parts)[folds.argsort(kind="stable").argsort()]
    return detector, replace(split, train=replace(train, maps=maps))


def tested_text(good: Embedded, bad: Embedded) -> str:
    """The AUROC on a test split, and the pixels' figures if it has masks in MVTec's layout."""
    assert good.maps is not None and bad.maps is not None
    auroc = ood_metrics(*(-maps.amax(dim=(1, 2)) for maps in (good.maps, bad.maps))).auroc
    text = f"AUROC of the test images: {percent(auroc)}."
    masks = {at: mask for at in range(len(bad)) if (mask := _mask(bad.images, at)) is not None}
    if not any(mask.any() for mask in masks.values()):
        return text
    maps = enlarged(torch.cat([good.maps, bad.maps[list(masks)]]), _MASK_SIZE)
    is_flaw = torch.cat([torch.zeros(len(good), *_MASK_SIZE, dtype=torch.bool), *masks.values()])
    found = ood_metrics(-maps[~is_flaw], -maps[is_flaw])
    return (
        f"{text} Of their pixels, with {len(masks):,} masks: AUROC {percent(found.auroc)}, "
        f"average precision {percent(found.aupr_out)}."
    )


def _mask(images: ImageSet, at: int) -> Tensor | None:
    """That of test/KIND/NAME.jpg is ground_truth/KIND/NAME_mask.png, or NAME.png there."""
    if not isinstance(file := images.source(at), Path):
        return None
    folder = file.parent / "../../ground_truth" / file.parent.name
    for path in (folder / f"{file.stem}_mask.png", folder / f"{file.stem}.png"):
        if path.is_file():
            pixels = torch.from_numpy(np.array(read_image(path))).amax(dim=2)
            return F.adaptive_max_pool2d(pixels[None].float(), _MASK_SIZE) > 0
    return None
