"""`protomask learn`."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path

from jsonargparse.typing import PositiveInt

from protomask.errors import InputError
from protomask.own_code import names_code
from protomask_cli.parsing.options import BackboneOptions, DataOptions


def run(
    images: Sequence[str] = (),
    *,
    other: Sequence[str] = (),
    unknown: Sequence[str] = (),
    groups: str | None = None,
    defects: bool = False,
    all_good: bool = False,
    resolution: PositiveInt | None = None,
    tpr: float | None = None,
    per_class: bool = False,
    keep_pictures: bool = True,
    out: str = "runs/learn",
    backbone: BackboneOptions,
    data: DataOptions,
) -> None:
    """Learn what your images look like, and write a guard that rejects all others.

    Args:
        images: class folders, one class, unlabelled images, or any other SRC
        other: examples of what to reject: images, folders, or one other SRC; with --defects, bad
            parts that only test the guard
        unknown: classes or subfolders to keep out, to measure how many of them are caught
        groups: what marks images of the same object: a column, a pattern in names, or `similar`
        defects: learn the patches of good parts, to find small flaws and show where they are
        all_good: with --defects, state that all subfolders hold good parts
        resolution: with --defects, the side of a square with as many pixels as the backbone sees
        tpr: the share of new, known images to accept; by default 0.95
        per_class: keep that guarantee within each predicted class
        keep_pictures: write the training images' paths and previews to model.guard.private
        out: the folder for model.guard and report.html
    """
    from protomask.jobs.learn import learn

    if not images:
        raise InputError("Give the images to learn from, as in: protomask learn pets --out run")
    learn(
        list(images),
        other=list(other) or None,
        unknown=unknown,
        groups=groups,
        defects=defects,
        all_good=all_good,
        resolution=resolution,
        tpr=tpr,
        per_class=per_class,
        keep_pictures=keep_pictures,
        out=out,
        **backbone.keywords(),
        **vars(data),
    )
    flags = ["--guard", str(Path(out, "model.guard"))]
    if names_code(backbone.arch):
        flags += ["--arch", str(backbone.arch)]
    print(f"\nWrote {flags[1]} and {Path(out, 'report.html')}. Next:")
    print(f"  protomask predict {shlex.join(flags)} IMAGES --report verdicts.html")
    earlier = sorted(Path(out).expanduser().glob("earlier/*/model.guard"), key=os.path.getmtime)
    flags += ["--against", str(earlier[-1])] if earlier else []
    print(f"  protomask check {shlex.join(flags)} --id NEW_KNOWN --ood NEW_OTHER")
