"""Making a guard file from a checkpoint and its data.

A guard is a classifier together with an OOD detector and a calibrated threshold.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from protomask.data.splits.groups import with_groups
from protomask.engine.runtime import Runtime
from protomask.errors import InputError
from protomask.files import PathName, companion, output_file
from protomask.guard import conformal
from protomask.guard.calibration import Target
from protomask.guard.guard import Guard
from protomask.jobs.choices import DataChoice, ModelChoice
from protomask.jobs.fit import fit_guard
from protomask.jobs.setup import Setup
from protomask.log import log
from protomask.outputs.folders import check_replaceable, replacing


@dataclass(frozen=True)
class GuardChoice:
    """The user's options for a new guard, which is a classifier with a detector and a threshold.

    `protomask.fit` and `Guard.calibrate` describe the fields.
    """

    detector: str | None
    settings: Mapping[str, Mapping[str, Any]]
    #: Whether the settings came from a file. If so, they may include some for other detectors.
    has_shared_settings: bool
    target: Target
    groups: str | None
    ood: Any
    unknown: Sequence[str]
    #: Whether the guard file holds the model's weights, and not only their hash.
    holds_weights: bool


def make_guard_file(
    model: ModelChoice, data: DataChoice, choice: GuardChoice, runtime: Runtime, out: PathName
) -> None:
    """Fit an OOD detector, calibrate its threshold, and save the resulting guard to `out`.

    An existing guard file at that path is moved aside, not overwritten.
    """
    check_float32(runtime)
    path = checked_guard_path(out)
    guard = _calibrated_guard(Setup(model, data, runtime, choice.settings), choice)
    if runtime.loop.is_main:
        save_guard_file(guard, path, choice.holds_weights)


def check_float32(runtime: Runtime) -> None:
    if runtime.precision != "float32":
        raise InputError("A guard runs in float32, so its threshold must be set in float32.")


def checked_guard_path(out: PathName) -> Path:
    """Return `out` as a `Path`, after checking that a guard may be saved there.

    Raise an error if saving would replace a file that protomask did not write, or that the user has
    edited since.
    """
    path = output_file(out, "guard")
    check_replaceable(path.parent, [companion(path).name if _is_placeholder(path) else path.name])
    return path


def save_guard_file(guard: Guard, path: Path, holds_weights: bool | None) -> None:
    """Save the guard to `path`. An existing guard file there is moved aside, not overwritten."""
    with replacing(path.parent) as staging:
        guard.save(staging / path.name, weights=holds_weights)
        if _is_placeholder(path):
            path.unlink()
    log(f"The guard's id is {guard.id}.")


def _is_placeholder(path: Path) -> bool:
    """Return whether the path is an empty file, such as one that `mktemp` has created."""
    return path.exists() and path.stat().st_size == 0


def _calibrated_guard(setup: Setup, choice: GuardChoice) -> Guard:
    """Fit an OOD detector, set its threshold on held-out images, and return the resulting guard.

    Fitting is slow, so the datasets for calibration are opened and checked before it. A mistake in
    them is then reported at once.
    """
    held_out = setup.selection.known(setup.data.id, "val")
    novel = setup.selection.novel_sets(choice.ood)

    held_out, target = with_groups(held_out, choice.groups), choice.target
    count = len(held_out) if held_out.groups is None else len(set(held_out.groups))
    unit = "groups" if count < len(held_out) else "images"
    conformal.threshold_rank(count, target.share(count), target.confidence, unit)

    guard = fit_guard(setup, choice.detector, {}, choice.has_shared_settings)
    return guard.calibrate(
        held_out,
        target.tpr or conformal.TPR,
        target.confidence,
        threshold=target.by_hand,
        per_class=target.per_class,
        ood=novel,
        groups=choice.groups,
        unknown=choice.unknown,
    )
