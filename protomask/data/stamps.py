"""Tell from their metadata that files have not changed, without reading them all."""

import hashlib
import os
import time
from collections.abc import Sequence
from pathlib import Path

#: A file changed within this time could change again without getting a new timestamp.
_SETTLED_NANOSECONDS = 3 * 10**9


def stamp_of(paths: Sequence[str]) -> str | None:
    """Return a hash of the files' metadata that changes whenever one of the files is written.

    The hash includes each file's inode change time (ctime), which every write updates and no
    program can set.

    Return None if a write could go unnoticed. That is the case on Windows, which has no inode
    change time, and for a file that changed in the last 3 seconds.
    """
    if os.name != "posix" or not (os.access(paths[0], os.R_OK) and os.path.isfile(paths[0])):
        return None
    settled = time.time_ns() - _SETTLED_NANOSECONDS
    # Hash the first file's content too. Two containers that were built with the same fixed
    # timestamps can hold different files with identical metadata.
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
