"""Parquet tables of image paths, or of image bytes as Hugging Face's data sets hold them."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.readers.columns import (
    PATH_COLUMNS,
    columns_of,
    find_column,
    labels_of,
    named_cells,
    rows_for,
)
from protomask.data.readers.image_lists import find_files, plain_path
from protomask.data.readers.split_names import are_splits, kind_of, split_for
from protomask.errors import InputError, explained, some
from protomask.files import check_file, safe_name, scratch_folder


def shards_in(folder: Path) -> list[Path]:
    found = sorted([*folder.glob("*.parquet"), *folder.glob("data/*.parquet")])
    below = [*folder.glob("*/*.parquet"), *folder.glob("*/*/*.parquet")]
    return found or sorted(
        file for file in below if not file.relative_to(folder).parts[0].startswith(".")
    )


def read_shards(folder: Path, origin: str, data_root: Path, role: str | None) -> ImageSet:
    """The files of the role's split, which are named as in `train-00000-of-00002.parquet`."""
    split_of, configs = {}, set()
    for file in shards_in(folder):
        is_in_split = file.parent != folder and kind_of(file.parent.name)
        split_of[file] = file.parent.name if is_in_split else file.stem.partition("-")[0]
        configs.add(file.parents[1] if is_in_split else file.parent)
    configs -= {folder, folder / "data"}
    if len(configs) > 1:
        names = some(sorted(config.name for config in configs))
        raise InputError(f"{origin} has several configurations ({names}). Give the folder of one.")
    if not (role and are_splits(split_of.values())):
        return read_parquet(list(split_of), origin, data_root, role)
    part = split_for(role, set(split_of.values()), origin)
    files = [file for file, split in split_of.items() if kind_of(split) == part]
    return replace(read_parquet(files, f"{origin}:{part}", data_root, role), part=part)


def read_parquet(files: Sequence[Path], origin: str, data_root: Path, role: str | None) -> ImageSet:
    """Bytes go to a temporary folder a few rows at a time, so memory does not grow with them."""
    import pyarrow
    import pyarrow.parquet

    for file in files:
        check_file(file, "parquet file")
    damage = pyarrow.ArrowException, ValueError, TypeError, KeyError, OSError
    with explained(f"Cannot read the table {origin}", *damage):
        _check_size([pyarrow.parquet.read_metadata(file) for file in files])
        schema = pyarrow.parquet.read_schema(files[0])
        image = find_column(schema.names, PATH_COLUMNS)
        if image is None:
            raise ValueError(f"it has no column 'image' or 'path', only: {some(schema.names)}")
        found = columns_of(schema.names, image, range(len(schema.names)))
        names = [None if column is None else schema.names[column] for column in found]
        plain = (pyarrow.types.is_integer, pyarrow.types.is_string, pyarrow.types.is_large_string)
        names += [
            column.name
            for column in schema
            if column.name not in names and any(is_kind(column.type) for is_kind in plain)
        ]
        folder = scratch_folder()
        rows = list(_rows(files, names, folder))
        classes = _class_names(schema.metadata or {}, names[1])
    columns = found._replace(image=0, label=1, split=None if found.split is None else 2)
    kept, part = rows_for(role, rows, columns, origin)
    rows, items = [rows[at] for at in kept], np.array([rows[at][0] for at in kept], dtype=object)
    if len(items) and not any(folder.iterdir()):
        entries = [(at + 1, plain_path(name)) for at, name in zip(kept, items, strict=True)]
        folder, items = find_files(entries, files[0], data_root, [files[0].parent / "images"])
    labels, named = labels_of(rows, 1)
    if labels is not None and classes and labels.max() >= len(classes):
        raise InputError(f"{origin} has the label {labels.max()} but {len(classes)} class names.")
    classes = named or (None if labels is None else classes)
    return ImageSet(
        f"{origin}:{part}" if part else origin,
        items,
        labels,
        classes,
        folder,
        part=part,
        columns=named_cells(["", *(name or "" for name in names[1:])], rows),
    )


def _check_size(footers: Sequence[Any]) -> None:
    groups = [footer.row_group(at) for footer in footers for at in range(footer.num_row_groups)]
    sizes = [group.total_byte_size for group in groups]
    if (
        sum(footer.num_rows for footer in footers) > limits.TABLE_ROWS
        or sum(sizes) > limits.ARCHIVE_BYTES
    ):
        raise ValueError(
            f"it is past the limit of {limits.TABLE_ROWS:,} rows or {limits.ARCHIVE_BYTES:,} bytes"
        )


def _rows(files: Sequence[Path], names: Sequence[str | None], folder: Path) -> Iterator[list[Any]]:
    """A file's name, a label, a split and any other cells for each row."""
    wanted, written = [name for name in names if name], 0
    for number, row in enumerate(_records(files, wanted)):
        image, *rest = (row.get(name) for name in names)
        content = name = image
        if isinstance(image, dict):
            content, name = image["bytes"], image["path"]
        if isinstance(content, bytes):
            stem = safe_name(Path(name).name) if isinstance(name, str) else "image"
            name = f"{number:07}_{stem}"
            written += (folder / name).write_bytes(content)
        if written > limits.ARCHIVE_BYTES:
            raise ValueError(f"it is past the limit of {limits.ARCHIVE_BYTES:,} bytes")
        if not isinstance(name, str):
            raise ValueError(f"its row {number + 1} has no image")
        yield [name, *rest]


def _records(files: Sequence[Path], columns: list[str]) -> Iterator[dict[Any, Any]]:
    """One file is open at a time, and is read through a small buffer."""
    import pyarrow.parquet

    for file in files:
        with pyarrow.parquet.ParquetFile(file, pre_buffer=False, buffer_size=2**20) as table:
            for batch in table.iter_batches(64, columns=columns, use_threads=False):
                yield from batch.to_pylist()


def _class_names(metadata: dict[bytes, bytes], column: str | None) -> tuple[str, ...] | None:
    features = json.loads(metadata.get(b"huggingface", b"{}")).get("info", {}).get("features", {})
    return tuple(map(str, features.get(column, {}).get("names", ()))) or None
