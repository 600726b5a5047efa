"""Give the class, score, p-value and verdict of each image in files and folders of any size."""

import csv
import json
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from protomask.errors import InputError, warn
from protomask_cli.guards import GuardOptions, open_guard
from protomask_cli.options import DecodingOptions
from protomask_cli.parsing import option

if TYPE_CHECKING:
    from torch import Tensor

    from protomask.data.transform import Transform
    from protomask.guard.guard import Guard

_COLUMNS = ("path", "label", "class", "score", "p_value", "is_ood")


@dataclass
class Options(DecodingOptions, GuardOptions):
    images: list[str] = option(
        [], "pictures, and folders to search", "IMAGE_OR_FOLDER ...", positional=True
    )
    json: bool = option(False, "print JSON lines")
    csv: bool = option(False, "print CSV")
    batch_size: int = option(64, "images a pass", "N", least=1)
    device: str = option(
        "auto", "cpu, cuda, cuda:1, ...; by default the GPU if there is one", "NAME"
    )


def run(options: Options) -> None:
    import torch

    from protomask.models.fast.tuned import TunedExtractor
    from protomask.models.hardware import pick_device

    if not options.images:
        raise InputError("Give at least one image or folder.")
    if options.json and options.csv:
        raise InputError("Choose one of --json and --csv.")
    paths = [Path(name).expanduser() for name in options.images]
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
    guard = open_guard(options)
    if guard.transform is None:
        raise InputError("This guard cannot read files: protomask.fit was given no transform.")
    guard._panel.extractor = TunedExtractor(guard.model, guard._panel.extractor.layout)
    guard.to(pick_device(options.device))

    images, printed = _decoded(paths, guard.transform, options), 0
    while batch := list(islice(images, options.batch_size)):
        names, pixels = zip(*batch, strict=True)
        verdict = (column.tolist() for column in guard(torch.stack(pixels)))
        for name, label, *rest in zip(names, *verdict, strict=True):
            row = [name, label, guard.classes[label] if guard.classes else str(label), *rest]
            _print_row(row, not printed, guard, options)
            printed += 1
        sys.stdout.flush()
    if not printed:
        raise InputError(f"There is no readable image in {', '.join(options.images[:5])}.")


def _decoded(
    paths: list[Path], transform: "Transform", options: Options
) -> Iterator[tuple[str, "Tensor"]]:
    from protomask.data.folders import walk
    from protomask.data.images import read_image

    skipped = 0
    for path in paths:
        for file in map(path.joinpath, walk(path)) if path.is_dir() else [path]:
            try:
                yield str(file), transform.resize(read_image(file, options.jpeg_decoder))
            except InputError as error:
                if not options.skip_unreadable:
                    raise InputError(f"{error} --skip-unreadable passes over it.") from None
                print(error, file=sys.stderr)
                skipped += 1
    if skipped:
        warn(f"Skipped {skipped:,} unreadable of the images.")


def _print_row(row: list[Any], first: bool, guard: "Guard", options: Options) -> None:
    from protomask.files import csv_cells

    if options.json:
        finite = [None if isinstance(v, float) and not math.isfinite(v) else v for v in row]
        print(json.dumps(dict(zip(_COLUMNS, finite, strict=True))))
    elif options.csv:
        csv.writer(sys.stdout, lineterminator="\n").writerows([_COLUMNS] * first + [csv_cells(row)])
    else:
        width = min(max(map(len, [*(guard.classes or ()), "class"])), 30)
        if first:
            print(f"verdict  {'class':<{width}}  {'score':>9}  p-value  image")
        path, _, name, score, p_value, is_ood = row
        shown = "".join(char if char.isprintable() else "?" for char in path)
        verdict = "OOD" if is_ood else "ID"
        print(f"{verdict:<7}  {name:<{width}}  {score:>9.4g}  {p_value:>7.4f}  {shown}")
