import os
import pickle
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from protomask import InputError, ProtomaskWarning, limits
from protomask.data.labels import align, class_names
from protomask.data.preprocessing.transform import CIFAR
from protomask.data.readers.class_files import read_class_names
from protomask.data.sources import Sources
from tests.helpers import CLASSES, colour_images, write_folder

IMAGES, LABELS = colour_images(12, 0)
SOURCES = Sources(Path(), download=False)
#: Ways in which people save the same text.
SAVED = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "stray spaces": lambda text: text.replace("\n", " \t\u00a0\n").encode(),
    "upper case": lambda text: text.upper().encode(),
    "decomposed": lambda text: unicodedata.normalize("NFD", text).encode(),
}


def pixels(images):
    return images.load(CIFAR).permute(0, 2, 3, 1).numpy()


def test_folders_give_every_image_and_no_clutter():
    names = ["a b/é 1.JPEG", "a b/deep/2.Png", "c/3.webp", "c/4.bmp", "c/5.tif"]
    clutter = ["a b/._1.jpg", "__MACOSX/c/x.jpg", ".ipynb_checkpoints/x.png", "c/Thumbs.db"]
    for name in [*names, *clutter, ".DS_Store", "README", "docs/notes.txt"]:
        (path := Path("set", name)).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(IMAGES[0]).save(path) if name in names else path.write_text("clutter")
    Path("set/linked").symlink_to(write_folder(Path("elsewhere"), IMAGES[:1]).resolve())
    Path("set/c/loop").symlink_to(Path("set").resolve())
    images = SOURCES.open("set")
    assert list(images.items) == [*names, "linked/000.png"]
    assert images.classes == ("a b", "c", "linked")
    assert pixels(images).shape == (6, 32, 32, 3)


def test_labels_follow_the_models_classes():
    kept = LABELS > 0
    lacking = SOURCES.open(str(write_folder(Path("a"), IMAGES[kept], LABELS[kept])))
    assert align(lacking, ["RED", "blue", " Green"]).labels.tolist() == [2] * 4 + [0] * 4
    with pytest.raises(InputError, match="classes that the model does not: red"):
        align(lacking, ["blue", "green", "pink"])
    numbers = [str(number) for number in range(12)]
    numbered = SOURCES.open(str(write_folder(Path("b"), IMAGES, range(12), numbers)))
    assert class_names(numbered) == tuple(numbers)
    for classes in (numbers, list("abcdefghijkl")):
        assert align(numbered, classes).labels.tolist() == [int(n[:-8]) for n in numbered.items]
    assert align(numbered, sorted(numbers)).labels.tolist() == list(range(12))
    with pytest.raises(InputError, match="has 10 classes, but b has 12"):
        align(numbered, numbers[:10])


def test_unreadable_images_are_skipped_only_on_request():
    write_folder(Path("set"), IMAGES)
    Path("set/005.png").write_bytes(Path("set/005.png").read_bytes()[:500])
    with pytest.raises(InputError, match=r"set/005\.png"):
        pixels(SOURCES.open("set"))
    with pytest.warns(ProtomaskWarning, match="Skipped 1"):
        images = Sources(skip_unreadable=True).open("set")
    assert np.array_equal(pixels(images), np.delete(IMAGES, 5, axis=0))


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x,
        lambda x: x.transpose(0, 3, 1, 2),
        lambda x: x[..., 0],
        lambda x: x[:, None, :, :, 0],
        lambda x: x / np.float32(255),
        lambda x: x.astype(np.int64),
        lambda x: np.concatenate([x, np.full_like(x[..., :1], 255)], axis=3),
    ],
)
def test_array_layouts_give_the_same_images(convert):
    grey = IMAGES[..., :1].repeat(3, axis=3)
    np.savez("set.npz", images=convert(grey), labels=LABELS[:, None])
    images = SOURCES.open("set.npz")
    assert np.array_equal(pixels(images), grey) and np.array_equal(images.labels, LABELS)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"images": IMAGES[0]}, "ambiguous"),
        ({"images": np.zeros((2, 3, 8, 3), np.uint8)}, "ambiguous"),
        ({"images": IMAGES * 1.0}, "unknown scale"),
        ({"images": IMAGES * np.nan}, "unknown scale"),
        ({"images": IMAGES[:0]}, "empty"),
        ({"x": IMAGES}, "no array 'images', only: x"),
        ({"images": IMAGES, "labels": LABELS[1:]}, "12 class numbers"),
        ({"images": IMAGES, "labels": LABELS / 2}, "whole numbers"),
        ({"images": np.array([{}])}, "allow_pickle"),
    ],
)
def test_unclear_arrays_are_refused(arrays, message):
    np.savez("set.npz", **arrays)
    with pytest.raises(InputError, match=message):
        SOURCES.open("set.npz")


def test_an_array_past_the_limit_is_refused(monkeypatch):
    np.savez_compressed("set.npz", images=np.zeros((99, 32, 32, 3), np.uint8))
    monkeypatch.setattr(limits, "ARRAY_BYTES", 10**5)
    with pytest.raises(InputError, match="limit of 100,000 bytes"):
        SOURCES.open("set.npz")


@pytest.mark.parametrize("saved", [*SAVED, "backslashes"])
def test_image_lists_read_the_same_however_saved(saved):
    write_folder(Path("my images/é"), IMAGES[:3])
    text = "".join(f"my images/é/00{number}.png {number}\n" for number in (2, 0, 1))
    save = SAVED.get(saved, lambda text: text.replace("/", "\\").encode())
    Path("list.txt").write_bytes(save(text))
    images = SOURCES.open("list.txt")
    assert np.array_equal(pixels(images), IMAGES[[2, 0, 1]]) and images.labels.tolist() == [2, 0, 1]


@pytest.mark.parametrize("saved", SAVED)
def test_class_names_match_however_saved(saved):
    images = SOURCES.open(str(write_folder(Path("set"), IMAGES[:3], range(3), ["a b", "c", "é"])))
    Path("classes.txt").write_bytes(SAVED[saved]("é\na b\nc\n"))
    assert align(images, read_class_names(Path("classes.txt"))).labels.tolist() == [1, 2, 0]


def test_a_bad_list_names_its_line():
    write_folder(Path(), IMAGES[:2])
    for content, message in (
        (b"000.png 0\nabsent.png 1\n", "Line 2 of list.txt: no file 'absent.png'"),
        (b"000.png 0\n\x00\x01\xea\xee.png 1\n", "not a text file.* Save it as UTF-8"),
        (b"000.png 0\n001.png\n", "001.png has no class label"),
    ):
        Path("list.txt").write_bytes(content)
        with pytest.raises(InputError, match=message):
            align(SOURCES.open("list.txt"), CLASSES)


def test_a_sample_does_not_depend_on_the_listing_order():
    names = [path.name for path in write_folder(Path(), colour_images(100, 0)[0]).glob("*.png")]
    Path("a.txt").write_text("\n".join(names))
    Path("b.txt").write_text("\n".join(names[::-1]))
    first, second, other = (
        set(SOURCES.open(f, 10, s).items) for f, s in [("a.txt", 0), ("b.txt", 0), ("a.txt", 1)]
    )
    assert len(first) == 10 and first == second != other


def write_cifar100(folder, dumps=pickle.dumps):
    folder.mkdir(parents=True)
    rows = np.ascontiguousarray(IMAGES.transpose(0, 3, 1, 2).reshape(12, -1))
    (folder / "test").write_bytes(dumps({"data": rows, "fine_labels": LABELS.tolist()}))
    (folder / "meta").write_bytes(dumps({"fine_label_names": list(CLASSES)}))


def python2_pickle(content):
    """As the official files: byte strings, and numpy's old module name."""

    def string(value):
        return b"T" + len(value).to_bytes(4, "little") + value

    def encode(value):
        if isinstance(value, np.ndarray):
            dtype = b"cnumpy\ndtype\n" + string(b"u1") + b"K\0K\1\x87R(K\3U\1|NNNK\0K\0K\0tb"
            shape = b"".join(b"M" + n.to_bytes(2, "little") for n in value.shape) + b"\x86"
            start = b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\0\x85U\1b\x87R"
            return start + b"(K\1" + shape + dtype + b"\x89" + string(value.tobytes()) + b"tb"
        if isinstance(value, list):
            return b"(" + b"".join(map(encode, value)) + b"l"
        return string(value.encode()) if isinstance(value, str) else b"K" + bytes([value])

    return b"\x80\2(" + b"".join(encode(k) + encode(v) for k, v in content.items()) + b"d."


@pytest.mark.parametrize("protocol", ["python2", 2, 4, 5])
def test_cifar_pickles_of_every_age(protocol):
    dumps = python2_pickle if protocol == "python2" else lambda c: pickle.dumps(c, protocol)
    write_cifar100(Path("cifar-100-python"), dumps)
    images = SOURCES.open("cifar100")
    assert np.array_equal(pixels(images), IMAGES)
    assert (images.labels.tolist(), images.classes) == (LABELS.tolist(), CLASSES)


def test_a_cifar_pickle_cannot_run_code():
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, ("made",)

    write_cifar100(Path("cifar-100-python"), lambda content: pickle.dumps(MakesAFolder()))
    with pytest.raises(InputError, match="only arrays are allowed"):
        SOURCES.open("cifar100")
    assert not Path("made").exists()


def test_svhn_is_read_upright():
    savemat("test_32x32.mat", {"X": IMAGES.transpose(1, 2, 3, 0), "y": LABELS[:, None] + 1})
    assert np.array_equal(pixels(SOURCES.open("svhn")), IMAGES)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("svhm", "Did you mean 'svhn'"),
        ("cifar10:trian", "Did you mean 'train'"),
        ("no/such/folder", "does not exist"),
        (".", "holds no readable images"),
        ("imagenet", "image-net.org"),
    ],
)
def test_a_missing_source_is_named(source, message):
    with pytest.raises(InputError, match=message):
        SOURCES.open(source)
