"""Evaluating several checkpoints, each in a folder of its own, and joining their tables."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from protomask.errors import InputError
from protomask.evaluation.outputs import OUTPUTS
from protomask.evaluation.results import Results
from protomask.evaluation.seeds import save_spread
from protomask.files import locked_folder, safe_name
from protomask.jobs.setup import COMMAND
from protomask.models.loading import hub
from protomask.models.loading.checkpoints import locate
from protomask.outputs.folders import check_replaceable


class NamedCheckpoint(NamedTuple):
    """One entry of `--ckpt`."""

    #: The name that the user gave to the model, if any. Checkpoints of one name are its seeds.
    name: str | None
    #: A file, a model folder or `hf:OWNER/NAME`.
    source: str


def parse_checkpoint(entry: str) -> NamedCheckpoint:
    """Split `NAME=PATH` into its two parts.

    Lightning puts `=` into file names, as in `epoch=3.ckpt`. So an entry is split only if it is
    not a checkpoint as a whole, and what follows its first `=` is one.
    """
    name, _, source = entry.partition("=")
    if name and not _is_checkpoint(entry) and _is_checkpoint(source):
        return NamedCheckpoint(name, source)
    return NamedCheckpoint(None, entry)


def _is_checkpoint(source: str) -> bool:
    return source.startswith(hub.PREFIX) or os.path.exists(os.path.expanduser(source))


def evaluate_several(
    evaluate_one: Callable[..., Results], checkpoints: Sequence[NamedCheckpoint], out: Path | None
) -> None:
    """Evaluate each checkpoint in a folder of its own, and then write one table of them all."""
    _check_checkpoints(checkpoints)
    names = folder_names(checkpoints)
    command = COMMAND.get()
    runs: dict[str, Results] = {}
    model_names: dict[str, str] = {}
    with locked_folder(out) as top:
        check_replaceable(top, OUTPUTS)
        for folder_name in names:
            check_replaceable(top / folder_name if top else None, OUTPUTS)
        for folder_name, checkpoint in zip(names, checkpoints, strict=True):
            folder = top / folder_name if top else None
            flags = {**(command.flags or {}), "ckpt": [checkpoint.source], "out": str(folder)}
            COMMAND.set(replace(command, flags=flags))
            runs[folder_name] = evaluate_one(checkpoint.source, out=folder)
            if checkpoint.name:
                model_names[folder_name] = checkpoint.name
        if top:
            save_spread(top, runs, model_names)


def _check_checkpoints(checkpoints: Sequence[NamedCheckpoint]) -> None:
    """Refuse a missing checkpoint, or a seed that is given twice, before the first long run."""
    seeds = set()
    for name, source in checkpoints:
        path, _ = locate(source)
        if name and (name, path.resolve()) in seeds:
            raise InputError(f"{source} is given twice as a seed of {name}. Give each seed once.")
        seeds.add((name, path.resolve()))


def folder_names(checkpoints: Sequence[NamedCheckpoint]) -> list[str]:
    """Return a different folder name for each checkpoint.

    A named checkpoint goes by its name. Any other goes by its file, or by its training run's
    folder. Names that would still be equal are numbered.
    """
    unnamed_sources = [source for name, source in checkpoints if not name]
    names_of_unnamed = iter(checkpoint_names(unnamed_sources))
    names = [safe_name(name) if name else next(names_of_unnamed) for name, _ in checkpoints]
    if len(names) == 1:
        return names

    # Some file systems ignore letter case, and the joint table's own files need their names.
    uses = Counter(name.lower() for name in [*names, *OUTPUTS])
    folders = []
    for name in names:
        folder, number = name, 0
        while uses[folder.lower()] > (1 if folder == name else 0):
            number += 1
            folder = f"{name}_{number}"
        if folder != name:
            uses[folder.lower()] += 1
        folders.append(folder)
    return folders


def checkpoint_names(sources: Sequence[str]) -> list[str]:
    """Name each checkpoint by the last part of its path, or by the last two if that is needed."""
    paths = [Path(os.path.abspath(source.partition("@")[0])) for source in sources]
    parts = [_telling_parts(path) for path in paths]
    for depth in (1, 2):
        names = [safe_name("_".join(each[-depth:])) for each in parts]
        are_distinct = len(set(names)) == len(names)
        if are_distinct and (len(names) == 1 or set(names).isdisjoint(OUTPUTS)):
            return names
    return [safe_name(f"{path.stem}_{number}") for number, path in enumerate(paths, start=1)]


def _telling_parts(path: Path) -> tuple[str, ...]:
    """Return the folders of a path and its file's stem, unless every training run has that stem."""
    folders = path.parts[1:-1]
    if path.stem in ("weights", "last"):
        return folders
    return (*folders, path.name.partition(".")[0])
