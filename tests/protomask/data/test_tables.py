"""Tables, archives and roots of splits give the same images and labels as class folders."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas
import pyarrow
import pyarrow.parquet
import pytest

from protomask import InputError, ProtomaskWarning, limits
from protomask.data.readers.label_cells import labels_of
from protomask.data.sources import Sources
from tests.helpers import colour_images, write_folder
from tests.protomask.data.test_sources import SAVED, pixels

IMAGES, LABELS = colour_images(6, 0)
NAMES = ("blé", "green, dark", "red")
FILES = [f"pets/{NAMES[label]}/{number:03}.png" for number, label in enumerate(LABELS)]
ROWS = "".join(f'"{file}","{NAMES[label]}"\n' for file, label in zip(FILES, LABELS, strict=True))
TABLE = "path,label\n" + ROWS
SPELT = {
    "semicolons": TABLE.replace('","', '";"').replace("path,", "path;"),
    "tabs": TABLE.replace('","', "\t").replace("path,", "path\t").replace('"', ""),
    "sep line and title": "sep=,\nMy images,\n,\n" + TABLE + ",\nTotal,6\n",
    "no header": ROWS,
    "other names": TABLE.replace("path,label", " File Name , Class "),
    "index column": ",path,label\n"
    + "".join(f"{n},{r}\n" for n, r in enumerate(ROWS.splitlines())),
    "more columns": "path,label,note\n" + ROWS.replace("\n", ",fine\n"),
    "backslashes": TABLE.replace("/", "\\"),
    "one spelt otherwise": TABLE.replace('"red"', '"Red "', 1).replace('"Red "', '"red "'),
}


@pytest.fixture(autouse=True)
def pets(isolated):
    return write_folder(Path("pets"), IMAGES, LABELS, NAMES)


def assert_the_pets(images, order=slice(None)):
    assert np.array_equal(pixels(images), IMAGES[order])
    assert images.labels.tolist() == LABELS[order].tolist()


@pytest.mark.parametrize("form", [*SAVED, *SPELT])
def test_a_table_reads_the_same_however_saved(form):
    Path("a.csv").write_bytes(SAVED[form](TABLE) if form in SAVED else SPELT[form].encode())
    assert_the_pets(Sources().open("a.csv"))


def write_table(**columns):
    pandas.DataFrame({"path": FILES, **columns}).to_csv("a.csv", index=False)


@pytest.mark.parametrize("spell", [str, str.upper])
def test_one_hot_columns_as_pandas_and_spreadsheets_write_them(spell):
    flags = pandas.get_dummies([NAMES[label] for label in LABELS])
    write_table(**flags.astype(str).map(spell))
    assert_the_pets(Sources().open("a.csv"))


def test_two_columns_that_could_be_the_labels_must_agree():
    names = [NAMES[label] for label in LABELS]
    write_table(target=LABELS % 2, species=names)
    with pytest.raises(InputError, match="'target' and 'species' could both"):
        Sources().open("a.csv")
    write_table(class_id=LABELS + 5, class_name=names)
    assert_the_pets(Sources().open("a.csv"))
    write_table(category=LABELS % 2, label=names)
    assert_the_pets(Sources().open("a.csv"))


@pytest.mark.parametrize("name", ["fold", "kfold", "cv_fold"])
def test_a_column_of_folds_holds_no_classes(name):
    write_table(**{name: LABELS % 2})
    assert Sources().open("a.csv").labels is None


def test_a_column_of_splits_is_known_by_its_values():
    write_table(label=LABELS, phase=["Training"] * 4 + ["Test"] * 2)
    assert_the_pets(Sources().open("a.csv", role="test"), slice(4, None))
    write_table(label=LABELS, Usage=["Training"] * 4 + ["PublicTest", "PrivateTest"])
    with pytest.raises(InputError, match="must be train, val or test"):
        Sources().open("a.csv", role="test")
    write_table(vehicle=["train"] * 4 + ["festival"] * 2)
    assert Sources().open("a.csv", role="test").classes == ("festival", "train")


def test_labels_as_a_spreadsheet_leaves_them():
    def read(*cells):
        return labels_of(cells)

    assert read("1E+00", "\uff12", "0,0", "n/a", "#DIV/0!")[0].tolist() == [1, 2, 0, -1, -1]
    assert read("cat", "cat", "Cat", "#N/A", "dog")[1] == ("cat", "dog")
    for first, second in (("m2", "m²"), ("cat", "cat."), ("A", "a")):
        with pytest.raises(InputError, match="may be one class or two"):
            read(first, second, "dog")
    with pytest.raises(InputError, match="except for 'about 2'"):
        read("0", "1", "1", "about 2")


def test_numbers_and_a_code_page():
    rows = "".join(f"{file};{label},0\n" for file, label in zip(FILES, LABELS, strict=True))
    Path("a.csv").write_bytes(f"path;label\n{rows}".encode("cp1252"))
    with pytest.warns(ProtomaskWarning, match="code page .* was assumed"):
        images = Sources().open("a.csv")
    assert_the_pets(images)
    assert images.classes is None


@pytest.mark.parametrize("held", ["bytes", "paths"])
def test_parquet(held):
    cells = [{"bytes": Path(file).read_bytes(), "path": "../x.png"} for file in FILES]
    table = pyarrow.table({"image": cells if held == "bytes" else FILES, "label": LABELS})
    about = json.dumps({"info": {"features": {"label": {"names": NAMES}}}})
    pyarrow.parquet.write_table(table.replace_schema_metadata({"huggingface": about}), "a.parquet")
    images = Sources().open("a.parquet")
    assert_the_pets(images)
    assert images.classes == NAMES


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_is_its_folder_and_leaves_nothing_beside_it(kind):
    archive = shutil.make_archive("packed", kind, ".", "pets")
    before = set(Path().rglob("*"))
    assert_the_pets(Sources().open(archive), LABELS.argsort(kind="stable"))
    assert set(Path().rglob("*")) == before


@pytest.mark.parametrize(("name", "message"), [("../out.png", "outside"), ("large", "limit")])
def test_an_unsafe_zip_is_refused(name, message, monkeypatch):
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 10 if name == "large" else 999)
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr(name, bytes(99))
    with pytest.raises(InputError, match=message):
        Sources().open("a.zip")


def test_tables_past_their_limits_or_damaged_are_refused(monkeypatch):
    Path("a.csv").write_text(TABLE, encoding="utf-8")
    pyarrow.parquet.write_table(pyarrow.table({"path": FILES}), buffer := io.BytesIO())
    Path("a.parquet").write_bytes(buffer.getvalue())
    Path("cut.parquet").write_bytes(buffer.getvalue()[:-9])
    monkeypatch.setattr(limits, "TABLE_ROWS", 5)
    for name, message in (
        ("a.csv", "limit"),
        ("a.parquet", "limit"),
        ("cut.parquet", "Cannot read"),
    ):
        with pytest.raises(InputError, match=message):
            Sources().open(name)


def test_each_role_takes_its_own_split():
    for count, split in enumerate(("train", "Valid", "test"), start=3):
        write_folder(Path("root", split), IMAGES[:count], LABELS[:count], NAMES)
    splits = ["train", "train", "val", "test", "test", "test"]
    rows = "".join(f"{row},{split}\n" for row, split in zip(ROWS.splitlines(), splits, strict=True))
    Path("a.csv").write_text(f"path,label,split\n{rows}", encoding="utf-8")
    for source, sizes in (("root", [3, 4, 5, 12]), ("a.csv", [2, 1, 3, 6])):
        found = [Sources().open(source, role=role) for role in ("train", "val", "test", None)]
        assert list(map(len, found)) == sizes
    assert Sources().open("root", role="train").classes == NAMES


def test_pictures_that_are_passed_over_are_counted(pets):
    (pets / "red/a.CR2").touch()
    with pytest.warns(ProtomaskWarning, match=r"not read: 1 \.cr2"):
        assert len(Sources().open("pets")) == 6
