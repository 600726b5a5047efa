"""Evaluating several checkpoints, each in a folder of its own, and joining their tables."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from protomask.engine.runtime import Runtime
from protomask.errors import InputError
from protomask.evaluation.outputs import OUTPUTS, list_subfolders
from protomask.evaluation.results import Results
from protomask.evaluation.seeds import save_spread
from protomask.files import locked_folder, safe_name
from protomask.jobs.choices import Comparison, DataChoice, Invocation, ModelChoice
from protomask.jobs.evaluate import run_evaluation
from protomask.models.loading import hub
from protomask.models.loading.checkpoints import locate
from protomask.outputs.folders import check_replaceable


class NamedCheckpoint(NamedTuple):
    """One value of the `--ckpt` flag: a checkpoint, and the optional name of its model."""

    #: The name that the user gave to the model, if any. Checkpoints with the same name are treated
    #: as seeds of one model.
    name: str | None
    #: A file, a model folder or `hf:OWNER/NAME`.
    source: str


def parse_checkpoint(entry: str) -> NamedCheckpoint:
    """Parse a `--ckpt` value, which is `PATH` or `NAME=PATH`.

    A path may itself contain `=`, as Lightning's `epoch=3.ckpt` does. So if the whole value names a
    checkpoint, it is taken as `PATH`. Otherwise, if the text after the first `=` names a
    checkpoint, the value is taken as `NAME=PATH`.
    """
    name, _, source = entry.partition("=")
    if name and not _is_checkpoint(entry) and _is_checkpoint(source):
        return NamedCheckpoint(name, source)
    return NamedCheckpoint(None, entry)


def _is_checkpoint(source: str) -> bool:
    return source.startswith(hub.PREFIX) or os.path.exists(os.path.expanduser(source))


def evaluate_checkpoints(
    checkpoints: Sequence[NamedCheckpoint],
    model: ModelChoice,
    data: DataChoice,
    comparison: Comparison,
    runtime: Runtime,
    invocation: Invocation,
    out: Path,
) -> None:
    """Evaluate detectors on each checkpoint, and write the results to the folder `out`.

    If there are several checkpoints, each gets its own subfolder, and `out` gets one combined
    table.

    `model` holds the options for loading the checkpoints. If `checkpoints` is empty, `model` must
    name published pretrained weights, which are evaluated instead.
    """

    def evaluate_one(source: str, folder: Path, flags: Mapping[str, Any]) -> Results:
        its_model = replace(model, model=source)
        its_invocation = replace(invocation, flags={**flags, "ckpt": [source]})
        return run_evaluation(its_model, data, comparison, runtime, its_invocation, folder)

    if not checkpoints:
        run_evaluation(model, data, comparison, runtime, invocation, out)
        return
    if len(checkpoints) == 1:
        evaluate_one(checkpoints[0].source, out, invocation.flags)
        return

    _check_checkpoints(checkpoints)
    by_folder = dict(zip(folder_names(checkpoints), checkpoints, strict=True))
    with locked_folder(out if runtime.loop.is_main else None) as top:
        if top:
            for folder in (top, *(top / name for name in by_folder)):
                check_replaceable(folder, OUTPUTS)
        runs = {}
        for name, checkpoint in by_folder.items():
            flags = {**invocation.flags, "out": str(out / name)}
            runs[name] = evaluate_one(checkpoint.source, out / name, flags)
            _check_seeds({by_folder[folder]: run for folder, run in runs.items()})
        if top:
            given_names = {folder: each.name for folder, each in by_folder.items() if each.name}
            save_spread(top, runs, given_names)
            list_subfolders(top, runs)


def _check_checkpoints(checkpoints: Sequence[NamedCheckpoint]) -> None:
    """Raise an error if a checkpoint is missing, or is given twice under the same model name."""
    seeds = set()
    for name, source in checkpoints:
        path, _ = locate(source)
        if name and (name, path.resolve()) in seeds:
            raise InputError(f"{source} is given twice as a seed of {name}. Give each seed once.")
        seeds.add((name, path.resolve()))


def _check_seeds(runs: Mapping[NamedCheckpoint, Results]) -> None:
    """Check that checkpoints with the same model name have the same number of classes.

    Checkpoints that share a name are averaged as training seeds of one model, so a mismatch raises
    an error.
    """
    first_of_name: dict[str, NamedCheckpoint] = {}
    for checkpoint, run in runs.items():
        if checkpoint.name is None:
            continue
        first = first_of_name.setdefault(checkpoint.name, checkpoint)
        if run.class_count != runs[first].class_count:
            raise InputError(
                f"{first.source} has {runs[first].class_count} classes and {checkpoint.source} has "
                f"{run.class_count}, so they are not seeds of one model. Give them different names."
            )


def folder_names(checkpoints: Sequence[NamedCheckpoint]) -> list[str]:
    """Return a list with a unique output folder name for each checkpoint.

    A checkpoint given as `NAME=PATH` gets the folder `NAME`. Any other is named after its path, so
    `a/best.ckpt` may get `best`. Clashing names are numbered, as in `best_1` and `best_2`.
    """
    unnamed_sources = [source for name, source in checkpoints if not name]
    names_of_unnamed = iter(checkpoint_names(unnamed_sources))
    names = [safe_name(name) if name else next(names_of_unnamed) for name, _ in checkpoints]
    if len(names) == 1:
        return names

    # Some file systems ignore letter case. The names of the combined table's files are taken too.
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
    """Derive a short, unique name for each checkpoint from its path.

    For example, `a/best.ckpt` and `a/early.ckpt` are named `best` and `early`. If such names clash,
    the folder is added, as in `a_best` and `b_best`. If they still clash, the checkpoints are
    numbered.
    """
    paths = [Path(os.path.abspath(source.partition("@")[0])) for source in sources]
    parts = [_telling_parts(path) for path in paths]
    for depth in (1, 2):
        names = [safe_name("_".join(each[-depth:])) for each in parts]
        are_distinct = len(set(names)) == len(names)
        if are_distinct and (len(names) == 1 or set(names).isdisjoint(OUTPUTS)):
            return names
    return [safe_name(f"{path.stem}_{number}") for number, path in enumerate(paths, start=1)]


def _telling_parts(path: Path) -> tuple[str, ...]:
    """Return the components of a checkpoint's path that help to tell it from other checkpoints.

    These are its folders and its file name without the extension. The file names `weights` and
    `last` are left out, because every training run uses them.
    """
    folders = path.parts[1:-1]
    if path.stem in ("weights", "last"):
        return folders
    return (*folders, path.name.partition(".")[0])
