"""Every reader that we wrote answers any bytes with a result or with our own error."""

import contextlib
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st

import protomask
from protomask.data.labels import read_class_names
from protomask.data.preprocessing import transform
from protomask.data.preprocessing.decoding import read_image
from protomask.data.readers.archives import unpack
from protomask.data.readers.arrays import read_npz
from protomask.data.readers.cifar import read_cifar
from protomask.data.readers.image_lists import read_list
from protomask.models import backbones
from protomask.models.loading.checkpoints import load_classifier, save_classifier
from tests.helpers import FIXTURES, colour_images, finish
from tests.protomask.data.test_downloads import archive_of, png
from tests.protomask.data.test_images import png_header
from tests.protomask_cli.test_settings import LAUGHS, RECIPE, options

IMAGE = colour_images(1, 0)[0]


def npz():
    np.savez(buffer := io.BytesIO(), images=IMAGE[:, :5, :5], labels=[0])
    return buffer.getvalue()


def cifar():
    Path("meta").write_bytes(pickle.dumps({"fine_label_names": ["a"]}))
    return pickle.dumps({"data": IMAGE.reshape(1, -1), "fine_labels": [0]})


def image_list():
    Path("a.png").touch()
    return b"a.png 0\n./A.png 1\n"


def checkpoint():
    torch.manual_seed(0)
    spec = backbones.ModelSpec("densenet", 2, transform.CIFAR, 10)
    save_classifier(Path("test"), backbones.build("densenet", 2, 10), spec)
    return Path("test").read_bytes()


READERS = {
    "image": (lambda: png(IMAGE[0, :5, :5]), read_image),
    "npz": (npz, read_npz),
    "cifar": (cifar, lambda path: read_cifar(Path(), "test", 100)),
    "list": (image_list, lambda path: read_list(path, Path())),
    "classes": (lambda: b"a\nb\n", read_class_names),
    "recipe": (RECIPE.encode, lambda path: options("--config", path)),
    "archive": (lambda: archive_of({"a/b": b"c"}), lambda path: unpack(path, Path())),
    "checkpoint": (checkpoint, load_classifier),
    "guard": ((FIXTURES / "v1.guard").read_bytes, protomask.load),
}
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 2), st.binary(max_size=4)), min_size=1, max_size=3
)


@pytest.mark.parametrize("name", READERS)
def test_a_result_or_our_own_error(name):
    make, read = READERS[name]
    (path := Path("test")).write_bytes(valid := make())
    read(path)

    def edited(edits):
        content = bytearray(valid)
        for place, length, new in edits:
            at = int(place**3 * len(content))  # mostly near the start, where the structure is
            content[at : at + length] = (new * 2)[:length] if len(valid) > 999 else new
        return bytes(content)

    cut = st.integers(0, len(valid)).map(lambda end: valid[:end])

    @settings(max_examples=100)
    @given(st.binary(max_size=60) | st.text(max_size=30).map(str.encode) | cut | EDITS.map(edited))
    def check(content):
        path.write_bytes(content)
        with contextlib.suppress(protomask.InputError):
            read(path)

    check()


@pytest.mark.slow
def test_past_the_limits_the_refusal_fits_a_cap_on_memory_and_processor_time():
    pytest.importorskip("resource")
    Path("large.png").write_bytes(png_header(13_000, 13_000))
    Path("laughs.yaml").write_text(LAUGHS)
    Path("deep.yaml").write_text("a: " + "[" * 200_000)
    Path("meta").write_bytes(b"\x80\4Nr\xff\xff\xff\x7f.")  # asks for a memo of 2**31 entries
    code = """
import io, resource, tarfile, zipfile
from pathlib import Path
from protomask.data.readers import archives
from protomask.data.readers import arrays
from protomask.data.readers import cifar
from protomask import InputError
from protomask.data.preprocessing import decoding
from protomask_cli.parsing import recipes

member = tarfile.TarInfo("large")
member.size = 2**40
Path("large.tar").write_bytes(member.tobuf(tarfile.GNU_FORMAT) + bytes(9999))
with zipfile.ZipFile("large.npz", "w") as archive:
    archive.writestr("images.npy", b"")
    archive.infolist()[0].file_size = 2**40
used = resource.getrusage(resource.RUSAGE_SELF)
data = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (data + 2**27,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(used.ru_utime + used.ru_stime) + 30,) * 2)
for read in (
    lambda: decoding.read_image(Path("large.png")),
    lambda: recipes.read_recipe("laughs.yaml"),
    lambda: recipes.read_recipe("deep.yaml"),
    lambda: archives.unpack(Path("large.tar"), Path()),
    lambda: arrays.read_npz(Path("large.npz")),
    lambda: cifar.read_cifar(Path(), "test", 100),
):
    try:
        read()
    except InputError as error:
        print(error)
"""
    if not Path("/proc/self/statm").exists():
        pytest.skip("The cap is set from Linux's /proc.")
    output = finish("-c", code)
    assert output.count("the limit of") == 5 and "CIFAR file" in output and "Memory" not in output
