"""Recognise the names of train, validation and test splits, and choose among them."""

import re
from collections.abc import Collection

from protomask.errors import InputError, some

_NAMES = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_NAMES |= dict.fromkeys(("val", "valid", "validation", "dev", "eval"), "val")
#: For each role (the purpose that images are needed for), the usable splits, best first.
_PREFERRED = {
    "train": ["train"],
    "val": ["val", "test"],
    "test": ["test", "val"],
    "val alone": ["val"],
    "test alone": ["test"],
}


class NoSplitError(InputError):
    """The error raised when a dataset lacks the split (train, val or test) that is needed."""


def kind_of(name: str) -> str | None:
    """Return "train", "val" or "test" for the name of a split, and None for any other name.

    For example, `Valid`, `val2017`, `seg_val` and `validation set` all give "val".
    """
    return _NAMES.get(re.sub(r"^seg_|[ _-]?(\d+|set|data|images?)$", "", name.strip().lower()))


def are_splits(names: Collection[str]) -> bool:
    """Return whether these sibling folders are splits (train, val, test) rather than classes.

    The folders are splits in either of two cases:

    - Every folder has a split name, as in `["val", "test"]`.
    - The folders include a training split and a second split, as in `["train", "val", "docs"]`.

    So `["bus", "car", "train"]` are classes.
    """
    kinds = set(map(kind_of, names))
    return None not in kinds or ("train" in kinds and len(kinds) > 2)


def split_for(
    role: str, names: Collection[str], origin: str, labelled: Collection[str] = ()
) -> str:
    """Choose which of a dataset's splits to use, and return "train", "val" or "test".

    `role` is the split that is wanted, `names` lists the splits that exist, and `labelled` lists
    those that have labels.

    The result is normally `role`. However, "val" is used in place of "test" if there is no test
    split, or if the validation split has labels and the test split has none. In the same way,
    "test" can be used in place of "val". If no split is suitable, a `NoSplitError` is raised.
    """
    found = [kind for kind in _PREFERRED[role] if kind in map(kind_of, names)]
    if not found:
        wanted = " or ".join(_PREFERRED[role])
        raise NoSplitError(f"{origin} has the splits {some(sorted(names))}, but no {wanted}.")
    return next((kind for kind in found if kind in map(kind_of, labelled)), found[0])
