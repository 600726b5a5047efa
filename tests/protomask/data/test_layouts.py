"""Data sets as people keep them: each is read rightly, or the user is told."""

import io
import pickle
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import torch
from PIL import Image

from protomask import InputError, ProtomaskWarning, Transform
from protomask.data.sources import Sources
from protomask.models.loading.weight_files import read_weight_file
from tests.helpers import CLASSES, colour_images, write_folder
from tests.protomask.data.test_sources import pixels

pytestmark = pytest.mark.filterwarnings("error::protomask.ProtomaskWarning")
IMAGES, LABELS = colour_images(6, 0)
NAMES = [CLASSES[label] for label in LABELS]
RAW = Transform(32, (0, 0, 0), (1, 1, 1))


@pytest.fixture(autouse=True)
def images(isolated):
    write_folder(Path("train"), IMAGES)


def table(header, row, name="a.csv"):
    rows = [row.format(n=f"{n:03}", label=label) for n, label in enumerate(NAMES)]
    Path(name).write_text("\n".join([header, *rows]))
    return name


def assert_whole(images, order=slice(None)):
    assert np.array_equal(pixels(images), IMAGES[order])
    assert images.labels.tolist() == LABELS[order].tolist()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("#,path,label,split", "{n},train/{n}.png,{label},train"),
        ("#;path;label", "#{n};train/{n}.png;{label}"),
        ("# path,label", "train/{n}.png,{label}"),
        ("# a remark\npath,label\n# another", "train/{n}.png,{label}"),
        ("mask,image,label", "masks/{n}.png,train/{n}.png,{label}"),
        ("mask_path,scan,kind", "masks/{n}.png,train/{n}.png,{label}"),
        ("image_id,label", "{n},{label}"),
        ("id;label", "{n};{label}"),
        ("path,label,note", 'train/{n}.png,{label},"two\nlines"'),
    ],
)
def test_tables(header, row):
    assert_whole(Sources().open(table(header, row), role="train"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("train/000.png", "", "Line 2 .* names no file"),
        ("train/002.png", '"train/002.png', "line 4 opens a quote"),
        ("002.png,", '002.png,"', "line 4 opens a quote"),
    ],
)
def test_a_broken_row_is_named(old, new, message):
    path = Path(table("path,label", "train/{n}.png,{label}"))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        Sources().open(path)


def test_an_id_is_no_label_and_a_header_is_no_row():
    assert Sources().open(table("path,patient_id", "train/{n}.png,{n}")).labels is None
    Path("a.csv").write_text("path,label")
    with pytest.raises(InputError, match="a header, but no rows"):
        Sources().open("a.csv")


def test_hugging_faces_table_wins_over_the_subfolders():
    for part in ("part0", "part1"):
        write_folder(Path("set", part), IMAGES)
    table("file_name,label", "part1/{n}.png,{label}", "set/metadata.csv")
    with pytest.warns(ProtomaskWarning, match="6 images of set are not in metadata.csv"):
        assert_whole(images := Sources().open("set"))
    assert images.classes == CLASSES


@pytest.mark.parametrize("kind", [int, float])
def test_roboflows_one_hot_table(kind):
    rows = [
        f"{n:03}.png, " + ", ".join(map(str, row))
        for n, row in enumerate(np.eye(3, dtype=kind)[LABELS])
    ]
    Path("train/_classes.csv").write_text("\n".join(["filename, blue, green, red", *rows]))
    for source in ("train", "train/_classes.csv"):
        assert_whole(Sources().open(source))


def test_masks_are_refused_and_can_be_left_out():
    for number, image in enumerate(IMAGES):
        (folder := Path("tiles", NAMES[number])).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{number}.bmp")
        Image.fromarray(image[..., 0] > 60).save(folder / f"{number}.png")
    with pytest.raises(InputError, match=r"6 masks.*'tiles/\*\*/\*\.bmp'"):
        Sources().open("tiles")
    assert_whole(Sources().open("tiles/**/*.bmp"), LABELS.argsort(stable=True))


def test_medmnist_has_its_splits():
    parts = {"train": slice(4), "val": slice(4, 5), "test": slice(5, 6)}
    arrays = {f"{name}_images": IMAGES[rows] for name, rows in parts.items()}
    np.savez(
        "a.npz", **arrays, **{f"{name}_labels": LABELS[rows, None] for name, rows in parts.items()}
    )
    for role, rows in parts.items():
        assert_whole(Sources().open("a.npz", role=role), rows)


def test_a_webdataset_tar():
    for number, label in enumerate(LABELS):
        Path(f"train/{number:03}.cls").write_text(str(label))
    with tarfile.open("a.tar", "w") as archive:
        archive.add("train", ".")
    assert_whole(Sources().open("a.tar"))


def test_parquet_shards_of_one_configuration():
    files = [{"bytes": file.read_bytes(), "path": None} for file in sorted(Path("train").iterdir())]
    rows = pyarrow.table({"image": files, "label": LABELS, "patient_id": list("aabbcc")})
    Path("set/plain").mkdir(parents=True)
    pyarrow.parquet.write_table(rows, "set/plain/train-00000-of-00001.parquet")
    assert_whole(images := Sources().open("set", role="train"))
    assert list(images.columns["patient_id"]) == list("aabbcc")
    shutil.copytree("set/plain", "set/other")
    with pytest.raises(InputError, match=r"configurations \(other, plain\)"):
        Sources().open("set")


def test_a_zip_in_a_legacy_code_page_is_refused():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.write("train/000.png", "XXXX/000.png")
    Path("a.zip").write_bytes(buffer.getvalue().replace(b"XXXX", "玫瑰".encode("gbk")))
    with pytest.raises(InputError, match=r"code page.*--metadata-encoding"):
        Sources().open("a.zip")


def test_a_ten_bit_picture_needs_its_range():
    Path("deep").mkdir()
    Image.fromarray(np.full((32, 32), 341, np.uint16)).save("deep/a.png")
    with pytest.raises(InputError, match=r"at most 14 of its 16 bits.*white_level"):
        Sources().open("deep").load(RAW)
    given = Transform(32, (0, 0, 0), (1, 1, 1), white_level=1023)
    assert Sources().open("deep").load(given).unique().tolist() == [85]


def test_tiffs_of_more_bands_are_refused():
    Path("bands").mkdir()
    Image.fromarray(np.dstack([IMAGES[0], IMAGES[1, ..., 0]])).save("bands/a.tif")
    with pytest.raises(InputError, match=r"infrared"):
        Sources().open("bands").load(RAW)
    four = b"\x15\x01\x03\x00\x01\x00\x00\x00\x04"  # the tag SamplesPerPixel
    Path("bands/a.tif").write_bytes(
        Path("bands/a.tif").read_bytes().replace(four, four[:-1] + b"\x08")
    )
    with pytest.raises(InputError, match="TIFF, or it has more bands"):
        Sources().open("bands")


def test_a_pickle_keeps_its_buffers_and_rare_types_and_cannot_declare_a_gigabyte():
    state = {
        "buffer": torch.nn.Buffer(torch.rand(2, 3)),
        "rare": torch.arange(6).view(2, 3).to(torch.uint16)[1:],
        "complex": torch.randn(3, dtype=torch.complex64),
    }
    torch.save(state | {"object": Path()}, "a.pt")
    found = read_weight_file(Path("a.pt"))
    assert all(torch.equal(found[name], tensor) for name, tensor in state.items())
    Path("b.pt").write_bytes(b"\x80\x05" + pickle.BYTEARRAY8 + (2**30).to_bytes(8, "little") + b".")
    with pytest.raises(InputError, match="declares more bytes"):
        read_weight_file(Path("b.pt"))
