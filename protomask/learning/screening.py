"""Finding defective parts among the supposedly good ones, before the defect detector is fitted.

A "part" here is the image of a manufactured part. A detector that was fitted on a defect no longer
finds similar ones, so defective parts hide each other. The parts are therefore scored twice. The
first round marks the most anomalous 25 % as suspects. The second round scores every part with
detectors that were fitted on no suspect, and those scores decide which parts are left out.
"""

import numpy as np
import torch
from torch import Tensor

from protomask.data.splits.groups import one_per_group
from protomask.engine.backbone import Backbone
from protomask.errors import some, warn
from protomask.guard.junk import blank_or_noise
from protomask.guard.unusual_parts import (
    FEWEST_OF_A_KIND,
    MOST_STRAYS,
    refuse_many_worse,
    stand_out,
    too_many_error,
)
from protomask.learning.defects import (
    cross_fitted_maps,
    fitted_on,
    kept_patches,
    scores_under,
    whole_patches,
)
from protomask.learning.split import (
    FOLDS,
    LearningSplit,
    group_numbers,
    known_parts,
    labels_in,
    without_unusual,
)

#: The fraction of parts that the first round marks as suspects. It is also the largest fraction
#: that can be left out as defective.
_SUSPECT_SHARE = 0.25


@torch.no_grad()
def without_bad_parts(
    split: LearningSplit, backbone: Backbone, all_good: bool, seed: int
) -> LearningSplit:
    """Remove probably defective images from the split's training and held-out sets.

    Return the new split. The images are meant to be defect-free, so only a few should look
    defective. If many do, the outcome depends on `all_good`:

    - If it is false, an error is raised.
    - If it is true, the user has confirmed that the images are defect-free. The unusual images are
      then kept as a second kind of good product.
    """
    count = sum(len(part) for part in known_parts(split))
    split = _screened(split, backbone, all_good, seed)
    # With this many defective parts, the first pass may have trusted some that hid others.
    if sum(len(part) for part in split.left_out) > MOST_STRAYS * count:
        split = _screened(split, backbone, all_good, seed)
    return split


def _screened(split: LearningSplit, backbone: Backbone, all_good: bool, seed: int) -> LearningSplit:
    parts = known_parts(split)
    sizes = [len(part) for part in parts]
    labels = torch.cat([labels_in(part) for part in parts]).numpy()
    is_counted = np.zeros(len(labels), bool)
    fingerprints = torch.cat([part.fingerprints for part in parts]).numpy()
    is_counted[one_per_group(fingerprints)] = True  # Copies count once.

    # A large dataset keeps only a sample of each image's patches. Only the sampled patches are
    # fitted on, so only they can hide a defect.
    is_trusted = np.ones(len(labels), bool)
    first_maps = cross_fitted_maps(parts, is_trusted, kept_patches, backbone, seed)
    part_numbers = np.repeat(np.arange(len(parts)), sizes)
    is_trusted = ~_most_suspect(_peaks(first_maps), labels * len(parts) + part_numbers)
    maps = cross_fitted_maps(parts, is_trusted, whole_patches, backbone, seed)

    stands_out = stand_out(_peaks(maps), labels, is_counted)
    thumbnails = torch.cat([part.thumbnails for part in parts])
    is_blank = blank_or_noise(thumbnails, thumbnails).numpy() & stands_out
    names = np.array([name for part in parts for name in part.images.names])
    is_kind = _form_a_kind(stands_out & ~is_blank, maps, is_counted)
    is_flawed = stands_out & ~is_blank & ~is_kind
    if _are_many(is_flawed, is_counted, _SUSPECT_SHARE):
        if not all_good:
            raise too_many_error(names[is_flawed].tolist(), len(names))
        is_kind |= is_flawed
    if is_kind.any() and not all_good:
        warn(
            f"{is_kind.sum():,} of the {len(names):,} parts differ from the rest all over. They "
            "are too many to be there by mistake, so they are learnt as a second kind of good "
            "part. If they do not belong, remove them and learn again: "
            f"{some(names[is_kind], 10)}."
        )

    if split.held_out and not all_good:
        is_clean = is_counted & ~stands_out
        _refuse_bad_held_out(split, is_clean, backbone, seed)

    # The HTML report shows each part that is left out together with its anomaly map.
    masks = np.split(stands_out & ~is_kind, np.cumsum(sizes)[:-1])
    maps_by_part = torch.stack(maps).split(sizes)
    why = "are far unlike the other parts, so they are neither learnt nor used for the threshold"
    return without_unusual(split, masks, why, maps_by_part)


def _refuse_bad_held_out(
    split: LearningSplit, is_clean: np.ndarray, backbone: Backbone, seed: int
) -> None:
    """Raise an error if many held-out parts look defective beside the training parts.

    A user's validation folder may hold so many bad parts that they hide each other in the
    screening. So all parts are scored once more, by detectors that were fitted on training parts
    alone.

    The mask `is_clean` selects the parts that the screening has kept. It has an entry for each
    training part, and then for each held-out part.
    """
    train, held_out = split.train, split.held_out
    # Parts that were held out at random are no worse than the training parts.
    if held_out is None or held_out.images.part == train.images.part:
        return
    is_good, is_new = np.split(is_clean, [len(train)])
    good, new = train.subset(is_good), held_out.subset(is_new)
    if len(group_numbers(good).unique()) < FOLDS:  # These are too few to cross-validate.
        return
    good_maps = cross_fitted_maps([good], np.ones(len(good), bool), whole_patches, backbone, seed)
    detector = fitted_on(list(good.patches), backbone, seed)
    refuse_many_worse(
        (_peaks(good_maps), labels_in(good).numpy()),
        (-scores_under(detector, new, backbone).numpy(), labels_in(new).numpy()),
        new.images.names,
        "the training parts",
    )


def _are_many(mask: np.ndarray, is_counted: np.ndarray, share: float) -> bool:
    count = (mask & is_counted).sum()
    return bool(count >= FEWEST_OF_A_KIND and count > share * is_counted.sum())


def _peaks(maps: list[Tensor]) -> np.ndarray:
    return np.array([float(each.max()) for each in maps])


def _most_suspect(peaks: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Return a mask of the most anomalous 25 % of the images in each stratum.

    A stratum is a set of images that share the same number in `strata`. The images are ranked by
    `peaks`, which holds the maximum of each image's anomaly map.
    """
    is_suspect = np.zeros(len(peaks), bool)
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        worst_first = members[np.argsort(-peaks[members], kind="stable")]
        is_suspect[worst_first[: int(_SUSPECT_SHARE * len(members))]] = True
    return is_suspect


def _form_a_kind(stands_out: np.ndarray, maps: list[Tensor], is_counted: np.ndarray) -> np.ndarray:
    """Return a mask of the outlier images that show another kind of product rather than a defect.

    A defect makes an image's anomaly map high in one place, whereas a different product makes it
    high everywhere. The mask is True for outliers of the second sort, but only if they are common:
    at least 4 images, and over 15 % of all images.

    Args:
        stands_out: A mask of all outlier images.
        maps: The anomaly map of each image.
        is_counted: A mask that selects one copy of each image, so that duplicates count only once.
    """

    def excess(values: np.ndarray) -> np.ndarray:
        logarithms = np.log(np.maximum(values, 1e-12))
        return logarithms - np.median(logarithms[is_counted])

    levels = np.array([float(each.median()) for each in maps])
    differs_all_over = stands_out & (excess(levels) > excess(_peaks(maps)) / 2)
    return differs_all_over & _are_many(differs_all_over, is_counted, MOST_STRAYS)
