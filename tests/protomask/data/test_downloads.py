"""Every download here goes to a loopback server that the test starts."""

import hashlib
import io
import os
import socket
import tarfile
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from PIL import Image

from protomask import InputError, limits
from protomask.data.catalogue import CATALOGUE
from protomask.data.readers.archives import unpack
from protomask.data.sources import Sources
from tests.helpers import colour_images


def archive_of(files, mode="w:gz"):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=mode) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, str):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, b""
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def png(image):
    Image.fromarray(image).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


FILES = {
    f"iSUN/iSUN_patches/{n}.png": png(image) for n, image in enumerate(colour_images(30, 0)[0])
}
ARCHIVE = archive_of(FILES)
MD5 = hashlib.md5(ARCHIVE).hexdigest()
ROOT = Path("data")


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        """Each request takes the next behaviour from the server's script."""
        action = self.server.script.pop(0) if self.server.script else "serve"
        self.server.requests += 1
        body = {"page": b"<html>Sign in</html>", "other": ARCHIVE[::-1]}.get(action, ARCHIVE)
        self.send_response({"redirect": 302, "absent": 404, "busy": 503}.get(action, 200))
        self.send_header("Location", "/moved")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:20_000] if action == "drop" else body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.script, server.requests = [], 0
        server.url = f"http://127.0.0.1:{server.server_port}/iSUN.tar.gz"
        monkeypatch.setitem(CATALOGUE, "isun", replace(CATALOGUE["isun"], url=server.url, md5=MD5))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("script", [[], ["redirect"], ["drop", "other"], ["busy", "drop", "page"]])
def test_a_set_is_downloaded_once(server, script):
    server.script = list(script)
    assert len(Sources(ROOT).open("isun")) == len(Sources(ROOT).open("isun")) == 30
    assert server.requests == len(script) + 1


@pytest.mark.parametrize(
    ("action", "cause"), [("other", "MD5"), ("absent", "404"), ("drop", "broken"), ("busy", "503")]
)
def test_a_failed_download_says_where_the_file_belongs(server, action, cause, cli, refusal):
    server.script = [action] * 5
    message = refusal("data", "fetch", "isun")
    assert cause in message and server.url in message and "data/iSUN.tar.gz" in message
    assert not (ROOT / "iSUN.tar.gz").exists()
    assert "30 images" in cli("data", "fetch", "isun").out
    assert "isun         found" in cli("data").out


def test_a_download_has_the_mode_of_the_users_umask(server):
    earlier = os.umask(0o027)
    try:
        Sources(ROOT).open("isun")
    finally:
        os.umask(earlier)
    assert (ROOT / "iSUN.tar.gz").stat().st_mode & 0o777 == 0o640


def test_downloads_are_named_with_their_sizes_before_the_first(server, world, cli, monkeypatch):
    monkeypatch.setitem(CATALOGUE, "places365", replace(CATALOGUE["places365"], url=server.url))
    flags = [*world.model, "--download", "--ood", "isun", "places365", "--detectors", "msp"]
    first = cli("evaluate", *flags).err.splitlines()[0]
    assert "isun (about 4 MB), places365 (about 4,400 MB)" in first and "--skip" in first


def test_no_network(monkeypatch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}/iSUN.tar.gz"
        monkeypatch.setitem(CATALOGUE, "isun", replace(CATALOGUE["isun"], url=url))
        with pytest.raises(InputError, match=f"download failed.*Get {url} and save it as data"):
            Sources(ROOT).open("isun")


def test_an_archive_placed_by_hand(server):
    ROOT.mkdir()
    for content, cause in (
        (b"<html>Not found</html>", "HTML page"),
        (ARCHIVE[:-4000], "Cannot unpack"),
        (archive_of(FILES, "w")[: 512 * 14], "Cannot unpack"),
        (archive_of({"other/a.png": b""}), "does not hold iSUN/iSUN_patches"),
    ):
        (ROOT / "iSUN.tar.gz").write_bytes(content)
        with pytest.raises(InputError, match=cause):
            Sources(ROOT).open("isun")
        assert not (ROOT / "iSUN").exists() and (ROOT / "iSUN.tar.gz").read_bytes() == content
    (ROOT / "iSUN.tar.gz").write_bytes(archive_of(FILES, "w"))  # re-packed: another checksum
    assert len(Sources(ROOT).open("isun")) == 30 and server.requests == 0


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"../../out": b"x"}, "outside"),
        ({"a\\..\\..\\out": b"x"}, "outside"),
        ({"link": "..", "link/out": b"x"}, "a link"),
        ({"large": bytes(5000)}, "past the limit"),
    ],
)
def test_an_unsafe_archive_leaves_nothing(files, cause, monkeypatch):
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 4000)
    Path("a.tar.gz").write_bytes(archive_of({"fine": b"x"} | files))
    ROOT.mkdir()
    with pytest.raises(InputError, match=cause):
        unpack(Path("a.tar.gz"), ROOT)
    assert set(Path().rglob("*")) == {Path("a.tar.gz"), ROOT}
