"""Sources that come divided already: which of train, val and test serves which purpose."""

import re
from collections.abc import Collection

from protomask.errors import InputError, some

_NAMES = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_NAMES |= dict.fromkeys(("val", "valid", "validation", "dev", "eval"), "val")
#: By role, the splits that it takes, the best first.
_PREFERRED = {
    "train": ["train"],
    "val": ["val", "test"],
    "test": ["test", "val"],
    "val alone": ["val"],
    "test alone": ["test"],
}


class NoSplitError(InputError):
    """A source has no images for that role."""


def kind_of(name: str) -> str | None:
    """`val` for `Valid`, `val2017`, `seg_val` or `validation set`."""
    return _NAMES.get(re.sub(r"^seg_|[ _-]?(\d+|set|data|images?)$", "", name.strip().lower()))


def are_splits(names: Collection[str]) -> bool:
    """Beside other folders, a class may be called `train` or `test`."""
    kinds = set(map(kind_of, names))
    return None not in kinds or ("train" in kinds and len(kinds) > 2)


def split_for(
    role: str, names: Collection[str], origin: str, labelled: Collection[str] = ()
) -> str:
    """The kind of split among `names` that the role takes, preferably a `labelled` one."""
    found = [kind for kind in _PREFERRED[role] if kind in map(kind_of, names)]
    if not found:
        wanted = " or ".join(_PREFERRED[role])
        raise NoSplitError(f"{origin} has the splits {some(sorted(names))}, but no {wanted}.")
    return next((kind for kind in found if kind in map(kind_of, labelled)), found[0])
