"""Telling that files have not changed, without reading them."""

import hashlib
import os
import time
from collections.abc import Sequence
from pathlib import Path

#: A file changed so recently could change again within one tick of its file system's clock.
_SETTLED_NANOSECONDS = 3 * 10**9


def stamp_of(paths: Sequence[str]) -> str | None:
    """Return a hash that any write to these files changes, or None if that is not guaranteed.

    It rests on the inode's change time, which, unlike the modification time, no program can set.
    Windows has none. An image of a file system may hold made-up times, so one file is read too.
    """
    if os.name != "posix" or not (os.access(paths[0], os.R_OK) and os.path.isfile(paths[0])):
        return None
    settled = time.time_ns() - _SETTLED_NANOSECONDS
    digest = hashlib.sha256(Path(paths[0]).read_bytes())
    for path in paths:
        try:
            about = os.stat(path)
        except OSError:  # Reading the file then reports the cause.
            return None
        if about.st_ctime_ns > settled:
            return None
        facts = path, about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns
        digest.update(ascii(facts).encode())
    return digest.hexdigest()
