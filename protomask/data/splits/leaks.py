"""Leaving out held-out images that would leak: those that show an object of the training set."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from protomask.data.fingerprints import ACCIDENTAL_OVERLAP, shared_count
from protomask.data.image_set import ImageSet
from protomask.data.splits.likeness import has_near, thumbnails
from protomask.errors import InputError, option, some, warn
from protomask.log import log

#: Any large collection has a few pairs that look alike, which hardly move a figure.
_SHARE, _FEWEST = 0.1, 3
#: Larger folders of training files are not decoded again.
_MOST_FILES = 10_000


class LeakError(InputError):
    """Most held-out images leak, so the others, where nothing was found, cannot be trusted."""


def alike_in_pixels(held_out: ImageSet, train: ImageSet) -> np.ndarray:
    if train.folder and len(train) > _MOST_FILES:
        return np.zeros(len(held_out), bool)
    return has_near(thumbnails(held_out), thumbnails(train))


def leaking(
    held_out: ImageSet, train: ImageSet | None, alike: np.ndarray, among: np.ndarray | bool = True
) -> np.ndarray:
    """Return a mask of the images that share a named group with `train`, or are marked `alike`.

    Groups that the user has named on both sides overrule likeness. Only those `among` count.
    """
    leaks = alike & among
    total = np.broadcast_to(among, alike.shape).sum()
    is_overruled = train is not None and train.groups_are_given and held_out.groups_are_given
    if is_overruled or leaks.sum() < max(_FEWEST, _SHARE * total):
        leaks[:] = False
    if train and train.groups is not None and held_out.groups is not None:
        names = set(train.groups).difference(train.names)  # a lone image goes by its own name
        leaks |= np.array([name in names for name in held_out.groups]) & among
    if leaks.sum() > total / 2:
        raise LeakError(
            f"{leaks.sum():,} of the {total:,} held-out images of {held_out.origin} show an object "
            "that is in training too, as a copy or another shot. That is data leakage. Keep each "
            f"object on one side; {option('groups')} says which images show one object."
        )
    return leave_out(held_out, leaks, "show an object that is in training too")


def refuse_test_images(
    what: str, fingerprints: Tensor, tests: Mapping[str, Tensor], tolerated: float = 0
) -> None:
    """`what` names the images that train or choose. A share of the smaller set is `tolerated`."""
    for name, others in tests.items():
        count = shared_count(others, fingerprints)
        if count > tolerated * min(len(fingerprints), len(others)):
            raise LeakError(
                f"{what} holds {count:,} images of the test set '{name}'. That overlap would make "
                "its figures optimistic; use other images."
            )


def leave_out(images: ImageSet, mask: np.ndarray, why: str) -> np.ndarray:
    """Says that those of the `mask` are left out, and gives it back."""
    if mask.any():
        names = some([images.name(at) for at in np.flatnonzero(mask).tolist()], 10)
        tell = warn if mask.mean() > ACCIDENTAL_OVERLAP else log
        tell(
            f"Left out {mask.sum():,} of the {len(mask):,} images of {images.origin}, "
            f"which {why}: {names}."
        )
    return mask
