"""A reader accounts for every file, row, column and label that it is given, or refuses."""

import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import torch
from PIL import Image

import protomask
from protomask import InputError, ProtomaskWarning, Transform, limits
from protomask.data import image_set
from protomask.data.labels import align
from protomask.data.preprocessing.decoding import read_image
from protomask.data.sources import Sources
from tests.helpers import CLASSES, colour_images, write_folder

IMAGES, LABELS = colour_images(12, 0)
NAMES = [CLASSES[label] for label in LABELS]
RAW = Transform(32, (0, 0, 0), (1, 1, 1))


def table(header, row, name="a.csv", encoding="utf-8"):
    write_folder(Path("p"), IMAGES)
    rows = [row.format(n=n, f=f"p/{n:03}.png", label=label) for n, label in enumerate(NAMES)]
    Path(name).write_text("\n".join([header, *rows]), encoding=encoding)
    return name


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new, 1))


def named_labels(images):
    return [images.classes[label] for label in images.labels]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"path","label"', '"{n}","{f}","{label}"'),
        ("path\tlabel", "{n}\t{f}\t{label}"),
        ("path,x,y,label", "{f},{n},{n},{label}"),
        ("path,y", "{f},{label}"),
        ("path,label,", "{f},{label},,"),
    ],
)
def test_the_labels_are_found(header, row):
    assert named_labels(Sources().open(table(header, row))) == NAMES


@pytest.mark.parametrize(
    ("header", "row"),
    [("path,x,y,animal", "{f},{n},{n},{label}"), ("path,choice,note", "{f},{label},-")],
)
def test_learn_asks_which_column_holds_the_classes(header, row, world):
    with pytest.raises(InputError, match=r"may hold classes: (animal|choice)"):
        protomask.learn(table(header, row), model=world.ckpt, tpr=0.5)


def test_a_number_for_each_image_is_no_class():
    assert Sources().open(table("path,width", "{f},{n}")).labels is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",blue,train", ",shark, white,train", "more cells than a header names"),
        ("blue,train", "blue,holdout", "holds 'holdout'"),
        ("blue,train", "blue,trian", "holds 'trian'"),
        ("blue,train", "blue,", "holds ''"),
        ("p/001.png", "p/000.png", "two labels to p/000.png"),
        ("p/001.png", "./P/000.PNG", "two labels to p/000.png"),
        (",blue,", ",,", "p/000.png has no class label"),
        (",blue,", ",NA,", "'NA' .* may be a class, or mean that an image has none"),
    ],
)
def test_a_row_that_does_not_fit_is_refused(old, new, message):
    edit(table("path,label,split", "{f},{label},train"), old, new)
    with pytest.raises(InputError, match=message):
        align(Sources().open("a.csv", role="train"), CLASSES)


def test_two_spellings_of_a_split_are_one():
    edit(table("path,label,split", "{f},{label},train"), "blue,train", "blue,Training")
    assert len(Sources().open("a.csv", role="train")) == 12


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [("a.csv", "path,label", "{f},{n}"), ("a.txt", "# my list", "{f} {n}")],
)
def test_a_file_whose_name_starts_with_a_hash_is_no_comment(name, header, row):
    edit(table(header, row, name), "p/003.png", "#1.png")
    Path("p/003.png").rename("#1.png")
    assert Sources().open(name).names[3] == "#1.png"


@pytest.mark.parametrize(
    ("word", "page"), [("кошка", "cp1251"), ("żółw", "cp1250"), ("Größe", "cp1252")]
)
def test_a_table_in_a_legacy_code_page_is_read_with_a_warning(word, page):
    path = table("path,label", "{f}," + word + " {label}", encoding=page)
    with pytest.warns(ProtomaskWarning, match=r"code page .* was assumed.*CSV UTF-8"):
        images = Sources().open(path)
    assert {name.split()[0] for name in images.classes} == {word}


@pytest.mark.parametrize(("header", "row"), [("", "{f} {label}"), ("path label", "{f} {n}")])
def test_a_list_of_names_or_with_a_header_is_told_its_form(header, row):
    with pytest.raises(InputError, match="no header, and its labels are numbers"):
        Sources().open(table(header, row, "a.txt"))


@pytest.mark.parametrize(
    "layout",
    ["images/{split}/{label}", "{label}/{split}", "{split}2017/{label}", "seg_{split}/{label}"],
)
def test_a_splits_name_is_never_a_class(layout):
    for number, (image, label) in enumerate(zip(IMAGES, NAMES, strict=True)):
        folder = Path("set", layout.format(split="train" if number < 9 else "val", label=label))
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{number}.png")
    found = [Sources().open("set", role=role) for role in ("train", "val", None)]
    assert [(len(each), each.classes) for each in found] == [
        (9, CLASSES),
        (3, CLASSES),
        (12, CLASSES),
    ]


def test_yolos_layout_has_no_classes_and_an_unknown_split_is_refused():
    write_folder(Path("yolo/images"), IMAGES, np.arange(12) // 9, ["train", "val"])
    images = Sources().open("yolo", role="train")
    assert len(images) == 9 and images.labels is None
    for split in ("train", "holdout"):
        write_folder(Path("set", split), IMAGES, LABELS)
    with pytest.raises(InputError, match="splits or classes"):
        Sources().open("set", role="train")


def test_an_image_beside_the_class_folders_drops_no_label(world):
    write_folder(Path("set"), IMAGES, LABELS)
    Image.fromarray(IMAGES[0]).save("set/cover.jpg")
    with pytest.raises(InputError, match=r"cover\.jpg has no class label"):
        protomask.learn("set", model=world.ckpt, tpr=0.5)
    with pytest.raises(InputError, match="per_class= needs classes"):
        protomask.learn("set/red", model=world.ckpt, tpr=0.5, per_class=True)


@pytest.mark.parametrize(
    ("image", "mask"),
    [("{}.jpg", "{}_mask.png"), ("images/{}.png", "masks/{}.png"), ("img_{}.png", "mask_{}.png")],
)
def test_masks_are_never_read_as_images(image, mask):
    for number, pixels in enumerate(IMAGES):
        for name, content in ((image, pixels), (mask, pixels[..., 0] > 60))[: 1 + (number > 9)]:
            (path := Path("set", name.format(number))).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(content).save(path)
    with pytest.raises(InputError, match="2 masks beside their images"):
        Sources().open("set")


def test_shards_beside_a_banner_and_json_lines():
    write_folder(Path("set"), IMAGES)
    lines = [json.dumps({"file_name": f"{n:03}.png", "label": x}) for n, x in enumerate(NAMES)]
    Path("set/metadata.jsonl").write_text("\n".join(lines))
    assert named_labels(Sources().open("set")) == NAMES

    write_folder(Path("shards"), IMAGES[:1])
    files = [
        {"bytes": file.read_bytes(), "path": None} for file in sorted(Path("set").glob("*.png"))
    ]
    pyarrow.parquet.write_table(pyarrow.table({"image": files}), "shards/train-0.parquet")
    assert len(Sources().open("shards")) == 12


def test_a_folder_with_a_catalogue_name_is_never_downloaded_over():
    write_folder(Path("textures"), IMAGES)
    with pytest.raises(InputError, match=r"Write \./textures .* or textures:test"):
        Sources().open("textures")
    assert len(Sources().open("./textures")) == 12


@pytest.mark.parametrize("name", ["pages.tif", "frames.gif", "frames.webp"])
def test_several_pages_are_refused_but_a_pyramid_is_one_image(name):
    first, *rest = map(Image.fromarray, IMAGES)
    first.save(name, save_all=True, append_images=rest)
    with pytest.raises(InputError, match="several pages or frames"):
        read_image(Path(name))
    first.save("pyramid.tif", save_all=True, append_images=[first.resize((8, 8))])
    assert np.array_equal(read_image(Path("pyramid.tif")), IMAGES[0])


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_a_fourth_band_is_refused_in_any_format(name):
    Image.fromarray(np.dstack([IMAGES[0], IMAGES[1, ..., 0]])).save(name)
    with pytest.raises(InputError, match="fourth band"):
        read_image(Path(name))


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_one_image_of_few_bits_is_refused_among_whole_ones(bits):
    Path("set").mkdir()
    for number, top in enumerate([65535, 65535, 2**bits - 1]):
        Image.fromarray(np.full((32, 32), top, np.uint16)).save(f"set/{number}.png")
    with pytest.raises(InputError, match=r"2\.png uses at most 14"):
        Sources().open("set").load(RAW)


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_a_white_shape_on_transparency_shows(mode):
    pixels = np.full((8, 8, 4), 255, np.uint8)
    pixels[:4, :, 3] = 0
    Image.fromarray(pixels).convert(mode).save("a.png")
    assert np.array_equal(np.asarray(read_image(Path("a.png")))[..., 0], pixels[..., 3])


def test_a_file_that_changes_during_the_run_is_not_cached_under_its_old_content(world, monkeypatch):
    write_folder(Path("set"), IMAGES)
    expected, load = protomask.embed("set", world.ckpt, cache=False), image_set.load_batch

    def edited_first(*arguments):
        Image.fromarray(IMAGES[1]).save("set/000.png")
        return load(*arguments)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="changed during the run"):
        patch.setattr(image_set, "load_batch", edited_first)
        protomask.embed("set", world.ckpt)
    write_folder(Path("set"), IMAGES)
    np.testing.assert_allclose(protomask.embed("set", world.ckpt), expected, atol=1e-5)


@pytest.mark.skipif(os.name != "posix", reason="links")
def test_what_cannot_be_read_is_named(world):
    files = sorted(write_folder(Path("set"), IMAGES).iterdir())
    Path("set/gone.png").symlink_to("nowhere.png")
    with pytest.raises(InputError, match=r"Cannot read the image set/gone\.png"):
        protomask.embed("set", world.ckpt)
    with pytest.warns(ProtomaskWarning, match=r"Skipped 1 .*gone\.png"):
        assert (
            len(protomask.embed([*files, "set/gone.png"], world.ckpt, skip_unreadable=True)) == 12
        )
    Path("set/cats").symlink_to("elsewhere")
    with pytest.raises(InputError, match="cats leads nowhere"):
        Sources().open("set")


def test_limits_are_met_before_any_row_or_member_is_read(monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 5)  # so that it has a zip64 end
    with zipfile.ZipFile("a.zip", "w") as archive:
        for number in range(12):
            archive.writestr(f"{number}.png", b"")
    monkeypatch.setattr(zipfile, "ZipFile", None)
    monkeypatch.setattr(limits, "ARCHIVE_MEMBERS", 11)
    monkeypatch.setattr(limits, "TABLE_ROWS", 10)
    for name in ("a.zip", table("path,label", "{f},{label}"), table("", "{f}", "a.txt")):
        with pytest.raises(InputError, match="past the limit"):
            Sources().open(name)


def test_one_image_in_any_form_and_a_lists_own_paths(world):
    guard = protomask.fit(world.ckpt, world.train).calibrate(world.folder / "id.npz")
    table("path,label", "./{f},{label}")
    rows = list(guard.predict("a.csv"))
    assert [row.path for row in rows] == [f"./p/{n:03}.png" for n in range(12)]
    (picture := Image.fromarray(IMAGES[0])).save(buffer := io.BytesIO(), "PNG")
    for image in (picture, buffer.getvalue(), IMAGES[0]):
        (row,) = guard.predict(image)
        assert row.score == pytest.approx(rows[0].score, abs=1e-3)
        torch.testing.assert_close(guard([image]).score.item(), row.score, rtol=0, atol=1e-3)
    assert guard.monitor().update(rows[0]) is False
