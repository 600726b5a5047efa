"""Detect data leakage: held-out images that show an object which is also in the training set."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from protomask.data.fingerprints import ACCIDENTAL_OVERLAP, shared_count
from protomask.data.image_set import ImageSet
from protomask.data.splits.likeness import has_near, thumbnails
from protomask.errors import InputError, option, some, warn
from protomask.log import log

#: Look-alike images count as leaks only from this fraction and this number. Any large dataset has a
#: few similar pairs, and they hardly affect the metrics.
_SHARE, _FEWEST = 0.1, 3
#: A training set with more files than this is not decoded again for the comparison.
_MOST_FILES = 10_000


class LeakError(InputError):
    """The error raised when test or held-out images overlap too much with the training data."""


def alike_in_pixels(held_out: ImageSet, train: ImageSet) -> np.ndarray:
    if train.folder and len(train) > _MOST_FILES:
        return np.zeros(len(held_out), bool)
    return has_near(thumbnails(held_out), thumbnails(train))


def leaking(
    held_out: ImageSet, train: ImageSet | None, alike: np.ndarray, among: np.ndarray | bool = True
) -> np.ndarray:
    """Return a boolean mask of the held-out images that show an object from the training set.

    Such an image has "leaked". Either its group id, such as a patient id, also occurs in `train`,
    or it is a near-duplicate of a training image.

    Args:
        held_out: The images to check.
        train: The training images, or None if they are not available.
        alike: A mask of the held-out images that are near-duplicates of a training image.
        among: A mask of the held-out images to check. By default, all are checked.

    Raises:
        LeakError: More than half of the checked images have leaked.
    """
    leaks = alike & among
    total = np.broadcast_to(among, alike.shape).sum()
    # Ignore the near-duplicates if the user specified the groups of both datasets, or if there are
    # so few that they may look alike by chance.
    is_overruled = train is not None and train.groups_are_given and held_out.groups_are_given
    if is_overruled or leaks.sum() < max(_FEWEST, _SHARE * total):
        leaks[:] = False
    if train and train.groups is not None and held_out.groups is not None:
        # An ungrouped image has its own name as its group, and that may recur in another dataset.
        names = set(train.groups).difference(train.names)
        leaks |= np.array([name in names for name in held_out.groups]) & among
    if leaks.sum() > total / 2:
        raise LeakError(
            f"{leaks.sum():,} of the {total:,} held-out images of {held_out.origin} show an object "
            "that is in training too, as a copy or another shot. That is data leakage. Keep each "
            f"object on one side of the split. Use {option('groups')} to say which images show the "
            "same object."
        )
    return leave_out(held_out, leaks, "show an object that is in training too")


def refuse_test_images(
    what: str, fingerprints: Tensor, tests: Mapping[str, Tensor], tolerated: float = 0
) -> None:
    """Raise a `LeakError` if a training or validation set shares images with a test set.

    Args:
        what: The name of the training or validation set, for the error message.
        fingerprints: The hashes of that set's images.
        tests: The image hashes of each test set, keyed by the test set's name.
        tolerated: The overlap that is allowed, as a fraction of the smaller set. For example, 0.01
            lets a set of 500 images share 5 of them with a larger set.
    """
    for name, others in tests.items():
        count = shared_count(others, fingerprints)
        if count > tolerated * min(len(fingerprints), len(others)):
            raise LeakError(
                f"{what} holds {count:,} images of the test set '{name}'. That overlap would make "
                "its figures optimistic; use other images."
            )


def leave_out(images: ImageSet, mask: np.ndarray, why: str) -> np.ndarray:
    """Tell the user which images are excluded from a dataset, and return `mask` unchanged.

    `mask` is True for the excluded images, which the caller must remove itself. `why` is the reason
    in the message "Left out 3 of the 500 images of <dataset>, which <why>". The message is a
    warning if over 1 % of the images are excluded, and is only logged if fewer are.
    """
    if mask.any():
        names = some([images.name(at) for at in np.flatnonzero(mask).tolist()], 10)
        tell = warn if mask.mean() > ACCIDENTAL_OVERLAP else log
        tell(
            f"Left out {mask.sum():,} of the {len(mask):,} images of {images.origin}, "
            f"which {why}: {names}."
        )
    return mask
