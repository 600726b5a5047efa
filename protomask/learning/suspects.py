"""The known images that probably spoil a guard: mislabelled ones, junk and copies."""

from typing import NamedTuple

import numpy as np
import torch

from protomask.data.splits.likeness import first_equal
from protomask.detectors.fitting.gaussian_process import GaussianProcess
from protomask.guard.junk import blank_or_noise
from protomask.learning.split import LearningSplit, group_numbers, known_parts, labels_in

#: By how much another class's output must exceed that of an image's own.
_MARGIN = 0.25
#: In interquartile ranges below the first quartile of the scores.
_FAR_BELOW = 2.0


class Suspect(NamedTuple):
    path: str
    preview: bytes
    why: str


def suspects_in(split: LearningSplit) -> dict[str, list[Suspect]]:
    """Return the suspects of each kind, the worst first. A fit without each image judges it."""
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
        if part.maps is None:  # Parts with maps have a section of their own.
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
