"""Read Parquet tables that hold image paths, or image bytes as Hugging Face datasets do."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.readers.columns import LABEL_COLUMNS, PATH_COLUMNS, find_column, set_of_table
from protomask.data.readers.folders import walk
from protomask.data.readers.image_lists import with_files
from protomask.data.readers.split_names import are_splits, kind_of, split_for
from protomask.errors import InputError, explained, some
from protomask.files import check_file, safe_name, scratch_folder

_TOO_LARGE = f"it is past the limit of {limits.TABLE_ROWS:,} rows or {limits.ARCHIVE_BYTES:,} bytes"


def shards_in(folder: Path) -> list[Path]:
    """Return the Parquet files in a dataset folder.

    If the folder has more than ten image files, it is an image dataset rather than a Parquet
    dataset, and the result is empty. Ten or fewer images are assumed to be illustrations for the
    dataset's README.
    """
    if any(islice(walk(folder), 10, None)):
        return []
    return sorted([*folder.glob("*.parquet"), *folder.glob("[!.]*/**/*.parquet")])


def read_shards(folder: Path, origin: str, data_root: Path, role: str | None) -> ImageSet:
    """Read a folder of Parquet shards, such as `train-00000-of-00002.parquet`, as one dataset.

    If the shards belong to several splits, `role` ("train", "val" or "test") selects one.
    """
    split_of, configs = {}, set()
    for file in shards_in(folder):
        is_in_split = file.parent != folder and kind_of(file.parent.name)
        split_of[file] = file.parent.name if is_in_split else file.stem.partition("-")[0]
        configs.add(file.parents[1].name if is_in_split else file.parent.name)
    if len(configs) > 1:
        names = some(sorted(configs))
        raise InputError(f"{origin} has several configurations ({names}). Give the folder of one.")
    if not (role and are_splits(split_of.values())):
        return read_parquet(list(split_of), origin, data_root, role)
    part = split_for(role, set(split_of.values()), origin)
    files = [file for file, split in split_of.items() if kind_of(split) == part]
    return replace(read_parquet(files, f"{origin}:{part}", data_root, role), part=part)


def read_parquet(files: Sequence[Path], origin: str, data_root: Path, role: str | None) -> ImageSet:
    from pyarrow import parquet, types

    with explained(f"Cannot read the table {origin}", Exception):
        for file in files:
            check_file(file, "parquet file")
        footers, schema = list(map(parquet.read_metadata, files)), parquet.read_schema(files[0])
        groups = [group for footer in footers for group in footer.to_dict()["row_groups"]]
        rows, size = (
            sum(group[key] for group in groups) for key in ("num_rows", "total_byte_size")
        )
        if rows > limits.TABLE_ROWS or size > limits.ARCHIVE_BYTES:
            raise ValueError(_TOO_LARGE)
        if (image := find_column(schema.names, PATH_COLUMNS)) is None:
            raise ValueError(f"it has no column 'image' or 'path', only: {some(schema.names)}")
        plain = [c.name for c in schema if not (types.is_nested(c.type) or types.is_binary(c.type))]
        header, folder = list(dict.fromkeys([schema.names[image], *plain])), scratch_folder()
        cells = np.array(list(_rows(files, header, folder)), dtype=object).reshape(-1, len(header))
        about = json.loads((schema.metadata or {}).get(b"huggingface", "{}"))
        features = about.get("info", {}).get("features", {})
        label = header[find_column(header, LABEL_COLUMNS) or -1]
        classes = tuple(map(str, features.get(label, {}).get("names", ())))
    images = set_of_table(header, cells, 0, origin, role)
    if classes and images.labels is not None:
        if (largest := images.labels.max()) >= len(classes):
            raise InputError(f"{origin} has the label {largest} but {len(classes)} class names.")
        images = replace(images, classes=images.classes or classes)
    if any(folder.iterdir()):
        return replace(images, folder=folder, positions=None)
    return with_files(images, np.asarray(images.positions) + 1, files[0], data_root)


def _rows(files: Sequence[Path], header: list[str], folder: Path) -> Iterator[list[str]]:
    """Yield each row of the Parquet files as a list of strings, for the columns in `header`.

    `header[0]` is the image column. An image that is embedded as bytes is saved as a file in
    `folder`, to keep memory use low, and its entry in the list is the new file's name.
    """
    written = 0
    for number, row in enumerate(_records(files, header)):
        content = name = row[header[0]]
        if isinstance(content, dict):
            content, name = content["bytes"], content["path"]
        if isinstance(content, bytes):
            name = f"{number:07}_{safe_name(Path(name).name) if isinstance(name, str) else 'image'}"
            written += (folder / name).write_bytes(content)
        if written > limits.ARCHIVE_BYTES:
            raise ValueError(_TOO_LARGE)
        if not isinstance(name, str):
            raise ValueError(f"its row {number + 1} has no image")
        yield [name, *(_as_text(row[key]) for key in header[1:])]


def _as_text(value: Any) -> str:
    """Return a cell's value as text. A missing value (None or NaN) becomes an empty string."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return str(value)


def _records(files: Sequence[Path], columns: list[str]) -> Iterator[dict[str, Any]]:
    """Yield the rows of the Parquet files as dicts, streaming them to keep memory use low."""
    from pyarrow import parquet

    for file in files:
        with parquet.ParquetFile(file, pre_buffer=False, buffer_size=2**20) as table:
            for batch in table.iter_batches(64, columns=columns, use_threads=False):
                yield from batch.to_pylist()
