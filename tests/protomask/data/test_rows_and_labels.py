"""No row that names an image is lost, and a label is read as it was typed or refused."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

import protomask
from protomask import InputError, ProtomaskWarning
from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_list, class_names
from protomask.data.sources import Sources
from protomask.data.splits.holding_out import rows_of_classes
from protomask.data.splits.training_sets import open_training_sets
from tests.helpers import CLASSES, colour_images, write_folder

pytestmark = pytest.mark.filterwarnings("error::protomask.ProtomaskWarning")
IMAGES, LABELS = colour_images(6, 0)
NAMES = [CLASSES[label] for label in LABELS]
IDS = [f"{number:03}" for number in range(6)]
FILES = [f"{stem}.png" for stem in IDS]


@pytest.fixture(autouse=True)
def images(isolated):
    write_folder(Path("images"), IMAGES)


def table(header, row, labels=NAMES, footer="", name="a.csv"):
    rows = [row.format(id=stem, label=label) for stem, label in zip(IDS, labels, strict=True)]
    Path(name).write_text("\n".join([header, *rows, footer]), encoding="utf-8")
    return name


def source(form, labels):
    """Write the six images with those labels, in one of the forms that hold labels as text."""
    if form == "csv":
        return table("path,label", "{id}.png,{label}", labels)
    if form == "list":
        return table("", "{id}.png {label}", labels, name="a.txt")
    if form == "cls":
        for stem, label in zip(IDS, labels, strict=True):
            Path(f"images/{stem}.cls").write_text(label)
        return "images"
    if form == "parquet":
        pyarrow.parquet.write_table(pyarrow.table({"path": FILES, "label": labels}), "a.parquet")
        return "a.parquet"
    records = [{"label": label, "image_id": stem} for stem, label in zip(IDS, labels, strict=True)]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, records)))
    return "a.jsonl"


def labels_in(images):
    return [images.classes[label] for label in images.labels]


@pytest.mark.parametrize("label", ["total loss", "sum", "Total", "#", "# 2", "photo", "file"])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("label,image_id", "{label},{id}"),
        ("image_id,label", "{id},{label}"),
        ("My export\n# a remark\nlabel;image_id", "{label};{id}"),
        ("label,path", "{label},{id}.png"),
    ],
)
def test_a_row_is_kept_whatever_its_label(label, header, row):
    labels = [label, "dent", label, "dent", "dent", label]
    footer = "Totals;6" if ";" in row else "Totals,6"
    found = Sources().open(table(header, row, labels, footer))
    assert (found.names, labels_in(found)) == (FILES, labels)


@pytest.mark.parametrize("stem", ["#1", "# 1", "sum", "total-1", "photo"])
def test_a_row_is_kept_whatever_its_id(stem):
    Path("images/002.png").rename(f"images/{stem}.png")
    for header, row, name in (("id,label", "{id},{label}", "a.csv"), ("# list", "{id} 1", "a.txt")):
        path = Path(table(header, row, name=name))
        path.write_text(path.read_text().replace("002", stem))
        assert Sources().open(path).names == [*FILES[:2], f"{stem}.png", *FILES[3:]]


@pytest.mark.parametrize("text", ["000\nphoto\n002\n", "000,0\nphoto,1\n002,0\n"])
def test_an_id_in_a_list_is_not_taken_for_a_header(text):
    Path("images/001.png").rename("images/photo.png")
    Path("a.txt").write_text(text)
    assert Sources().open("a.txt").names == ["000.png", "photo.png", "002.png"]


def test_rows_above_the_header_are_kept():
    Path("a.csv").write_text("000,cat\n001,dog\nimage_id,label\n002,cat\n")
    assert labels_in(Sources().open("a.csv")) == ["cat", "dog", "cat"]
    Path("a.csv").write_text("000,cat\n001.png,dog\n002.png,cat\n")
    assert Sources().open("a.csv").names == FILES[:3]


def test_a_row_like_a_total_whose_image_is_missing_is_refused():
    Path("images/001.png").unlink()
    with pytest.raises(InputError, match=r"Line 3 .* no file '001'"):
        Sources().open(table("label,image_id", "{label},{id}", ["total loss"] * 6))


def test_an_open_quote_swallows_no_row_of_bare_ids():
    with pytest.raises(InputError, match="line 3 opens a quote"):
        Sources().open(table("image_id,label", "{id},{label}", ["a", '"b', "a", "b", "a", "b"]))


def test_an_archive_keeps_the_table_beside_its_only_folder():
    Path("set").mkdir()
    shutil.move("images", "set")
    table("file_name,label", "images/{id}.png,{label}", name="set/metadata.csv")
    assert labels_in(Sources().open(shutil.make_archive("a", "zip", "set"))) == NAMES


def test_two_images_of_one_name_in_an_archive_are_refused():
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("p/a.png", Path("images/000.png").read_bytes())
        archive.writestr("./p/a.png", Path("images/001.png").read_bytes())
    with pytest.raises(InputError, match="two images called"):
        Sources().open("a.zip")


def test_a_repeated_row_does_not_hide_an_image_that_the_table_lacks():
    path = Path(table("file_name,label", "{id}.png,a", name="images/metadata.csv"))
    path.write_text(path.read_text().replace("005", "004"))
    with pytest.warns(ProtomaskWarning, match=r"left out: 005\.png"):
        Sources().open("images")


def test_a_table_of_all_splits_does_not_mix_the_split_folders():
    for split in ("train", "test"):
        write_folder(Path("set/images", split), IMAGES[:2])
    rows = [f"images/{split}/{file},a" for split in ("train", "test") for file in FILES[:2]]
    Path("set/metadata.csv").write_text("\n".join(["file_name,label", *rows]))
    assert Sources().open("set", role="test").names == [f"images/test/{f}" for f in FILES[:2]]


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet", "cls"])
@pytest.mark.parametrize(
    "pair",
    [("1E2", "100"), ("1_1", "11"), ("01", "02"), ("1.1", "1.10"), ("#1!", "inf")]
    + [(word, "cat") for word in ("null", "NA", "None", "nan", "n/a")],
    ids="-".join,
)
def test_labels_stay_as_typed(form, pair):
    labels = list(pair * 3)
    assert labels_in(Sources().open(source(form, labels))) == labels


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet", "cls", "list"])
@pytest.mark.parametrize("pair", [("01", "001"), ("1", "01"), ("+1", "1")], ids="-".join)
def test_two_spellings_of_a_number_are_refused(form, pair):
    with pytest.raises(InputError, match="may be one class or two"):
        Sources().open(source(form, list(pair * 3)))


@pytest.mark.parametrize("word", ["null", "NA", "nan"])
def test_a_word_for_a_missing_value_is_a_class_only_if_the_model_has_it(word):
    found = Sources().open(source("csv", [word, "cat"] * 3))
    assert align(found, ["cat", word]).labels.tolist() == [1, 0] * 3
    with pytest.raises(InputError, match=f"'{word}' .* may be a class, or mean"):
        class_names(found)
    folders = Sources().open(write_folder(Path("set"), IMAGES[:2], [0, 1], [word, "cat"]))
    assert word in class_names(folders)


def test_a_thousands_separator_is_refused():
    with pytest.raises(InputError, match="two different numbers"):
        Sources().open(source("csv", ["0", "2.000"] * 3))


@pytest.mark.parametrize(
    ("header", "row"), [("path,label,camera", "{id}.png,,left"), ("path,weight", "{id}.png,1.5")]
)
def test_another_column_does_not_stand_in_for_missing_labels(header, row):
    assert Sources().open(table(header, row)).labels is None


def test_a_header_in_another_language():
    row = "{id}.png;{label};0,5"
    assert labels_in(Sources().open(table("Datei;Klasse;Gewicht", row))) == NAMES
    with pytest.raises(InputError, match=r"may hold classes: Luokka\. Call one of them label"):
        Sources().open(table("Tiedosto;Luokka;Paino", row))
    assert Sources().open(table("path;camera;weight", row)).labels is None


def test_the_models_classes_in_a_column_of_another_name_are_refused(world):
    path = table("path,colour,weight", "{id}.png,{label},3")
    with pytest.raises(InputError, match="column 'colour' holds the model's classes"):
        protomask.evaluate(world.ckpt, None, path, {"a": "images"}, detectors="msp")


@pytest.mark.parametrize("first", ["class", "Class name", "Klasse", "id,name", "# my classes"])
def test_a_class_files_header_is_refused(first):
    Path("classes.txt").write_text(f"{first}\nblue\ngreen\nred\n")
    with pytest.raises(InputError, match=f"'{first}' of classes.txt looks like a header"):
        class_list("classes.txt")
    Path("classes.txt").write_text(f'"{first}"\nblue\n')
    assert class_list("classes.txt") == (first, "blue")


@pytest.mark.parametrize("labels", [NAMES, LABELS, LABELS + 1])
def test_training_refuses_a_header_of_any_wording(labels):
    path = table("path,label", "{id}.png,{label}", labels)
    with pytest.raises(InputError, match="Remove the line 'Farbe' if it is a header"):
        open_training_sets(Sources(), path, None, ("Farbe", *CLASSES))


def test_class_names_stay_as_typed():
    names = ("01", "001", "null", "no", "1E2", "100", "#", "label")
    Path("classes.txt").write_text("\n".join(names))
    assert class_list("classes.txt") == names
    with pytest.raises(InputError, match=r"absent\.txt does not exist"):
        class_list("absent.txt")
    with pytest.raises(InputError, match="no order"):
        class_list({"a", "b"})


def labelled(labels, classes=None):
    return ImageSet("set", IMAGES[: len(labels)], np.array(labels), classes)


@pytest.mark.parametrize(
    ("labels", "classes", "outputs"),
    [
        ([1, 2, 3], ("3", "1", "2"), [1, 2, 0]),
        ([1, 2], ("01", "02", "03"), [0, 1]),
        ([1, 2], ("a", "b", "c"), [1, 2]),
        ([0, 2], ("10", "20", "30"), [0, 2]),
    ],
)
def test_numbered_labels_match_numbered_names_first(labels, classes, outputs):
    assert align(labelled(labels), classes).labels.tolist() == outputs


@pytest.mark.parametrize(
    ("found", "classes", "message"),
    [
        (labelled([0, 1]), ("1", "2", "3"), "classes are called 1, 2, 3"),
        (labelled([0, 1], ("01", "001")), ("a", "b"), "match the same class"),
        (labelled([0, 1], ("Cat", "cat")), ("cat", "dog"), "match the same class"),
        (labelled([0], ("crane",)), ("crane", "cat", "crane"), "several classes called crane"),
    ],
)
def test_labels_that_could_mean_other_outputs_are_refused(found, classes, message):
    with pytest.raises(InputError, match=message):
        align(found, classes)


def test_unknown_takes_the_class_that_is_spelt_as_typed():
    found = labelled([0, 1, 2], ("A", "a", "b"))
    assert rows_of_classes(found, ["A"]).tolist() == [True, False, False]
