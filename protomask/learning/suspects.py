"""Finding training and held-out images that may harm a guard: mislabelled ones, junk and copies."""

from typing import NamedTuple

import numpy as np
import torch

from protomask.data.splits.likeness import first_equal
from protomask.detectors.fitting.gaussian_process import GaussianProcess
from protomask.guard.junk import blank_or_noise
from protomask.learning.split import LearningSplit, group_numbers, known_parts, labels_in

#: An image counts as mislabelled if another class's output exceeds its own class's by this much.
_MARGIN = 0.25
#: An image counts as an outlier if it is this many interquartile ranges below the first quartile.
_FAR_BELOW = 2.0


class Suspect(NamedTuple):
    path: str
    preview: bytes
    why: str


def suspects_in(split: LearningSplit) -> dict[str, list[Suspect]]:
    """Find the training and held-out images that look wrong, so that the user can review them.

    Return a dict with one list of images for each kind of problem:

    - `mislabelled`: images that look like another class, worst first
    - `junk`: images that are blank, noise or unlike all others, worst first
    - `copies`: exact duplicates of another image
    - `grouped`: images that seem to show the same object as another image

    The search for mislabelled and outlying images uses cross-validation, so no image is judged by a
    model that was fitted on it.
    """
    parts = known_parts(split)
    paths = [part.images.path(at) for part in parts for at in range(len(part))]
    previews = [preview for part in parts for preview in part.previews]
    labels = torch.cat([labels_in(part) for part in parts])
    small = torch.cat([part.thumbnails for part in parts])
    groups = group_numbers(*parts)
    left_out = GaussianProcess().fit(
        torch.cat([part.features for part in parts]), labels, None, groups
    )

    def suspect(at: int, why: str) -> Suspect:
        return Suspect(paths[at], previews[at], why)

    found: dict[str, list[Suspect]] = {"mislabelled": [], "junk": [], "copies": [], "grouped": []}
    for part in split.left_out:
        if part.maps is None:  # Images with anomaly maps have their own section of the report.
            for index, preview in enumerate(part.previews):
                why = "left out: blank, noise or unlike all others"
                found["junk"].append(Suspect(part.images.path(index), preview, why))

    best, likely = left_out.outputs.max(dim=1)
    margins = best - left_out.outputs.gather(1, labels[:, None])[:, 0]
    for at in margins.argsort(descending=True).tolist():
        if split.classes and margins[at] > _MARGIN:
            why = f"labelled {split.classes[labels[at]]}, looks like {split.classes[likely[at]]}"
            found["mislabelled"].append(suspect(at, why))

    lower, upper = np.percentile(left_out.closeness, [25, 75])
    is_far = left_out.closeness < max(lower - _FAR_BELOW * (upper - lower), 0.05 * upper)
    is_blank = blank_or_noise(small, small)
    for at in left_out.closeness.argsort().tolist():
        if is_blank[at] or is_far[at]:
            found["junk"].append(
                suspect(at, "blank or noise" if is_blank[at] else "unlike all others")
            )

    same = first_equal(torch.cat([part.fingerprints for part in parts]))
    for at, first in enumerate(first_equal(groups)):
        if same[at] != at:
            found["copies"].append(suspect(at, f"a copy of {paths[same[at]]}"))
        elif first != at and not split.train.images.groups_are_given:
            found["grouped"].append(suspect(at, f"with {paths[first]}"))
    return found
