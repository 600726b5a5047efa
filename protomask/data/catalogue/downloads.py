"""A download that resumes, and that gets its name only once its checksum is right."""

import http.client
import ssl
import time
import urllib.error
import urllib.request
from pathlib import Path

from torchvision.datasets.utils import calculate_md5
from tqdm.auto import tqdm

from protomask.errors import InputError, reason

_ATTEMPTS = 5
#: Before the second try; it doubles for each further one.
PAUSE_SECONDS = 1.0
_BREAKS = (http.client.HTTPException, ConnectionError, TimeoutError, ssl.SSLError)
_TIMEOUT_SECONDS = 30


def download(url: str, path: Path, md5: str) -> None:
    """Fetch `url` to `path`. What arrived before a break is kept for the next try."""
    partial = path.with_name(path.name + ".partial")
    pause = 0.0
    for _ in range(_ATTEMPTS):
        time.sleep(pause)
        resumed = partial.exists()
        try:
            _fetch(url, partial)
        except urllib.error.URLError as error:
            problem, pause = f"The download failed: {reason(error)}.", 2 * pause or PAUSE_SECONDS
            if not _may_pass(error):
                break
        except _BREAKS as error:
            problem = f"The download broke off ({reason(error)}); the next run resumes it."
        else:
            if (found := calculate_md5(partial)) == md5:
                partial.replace(path)
                return
            partial.unlink()
            problem = f"The download has the checksum {found}, not {md5}."
            if not resumed:
                break
    raise InputError(problem)


def _may_pass(error: urllib.error.URLError) -> bool:
    """A busy server or a lost connection, as against a wrong address or no network at all."""
    if isinstance(error, urllib.error.HTTPError):
        return error.code in (408, 425, 429) or error.code >= 500
    return isinstance(error.reason, TimeoutError | ConnectionResetError)


def _fetch(url: str, partial: Path) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        if have and error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # all of it is here already
        raise
    with response:
        if response.headers.get_content_type() == "text/html":
            raise InputError("The server sent an HTML page, not the file.")
        have = have if response.status == http.HTTPStatus.PARTIAL_CONTENT else 0
        total = None if response.length is None else have + response.length
        with (
            partial.open("ab" if have else "wb") as file,
            tqdm(
                None, partial.stem, total, initial=have, unit="B", unit_scale=True, disable=None
            ) as bar,
        ):
            while block := response.read1(2**16):
                have += file.write(block)
                bar.update(len(block))
    if total is not None and have < total:
        raise ConnectionError(f"{have:,} of {total:,} bytes arrived")
