"""The command `protomask learn`."""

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
    """Learn what your images look like, and write a guard that rejects other images.

    A guard is a classifier with an out-of-distribution (OOD) detector and a
    threshold, stored in one file. You need no model of your own, because the
    command uses the features of a pretrained backbone.

    A dataset (SRC) is a folder, an archive, a table such as a CSV file, an .npz
    file, or a built-in name such as cifar100:train. `protomask data` lists those
    names.

    Args:
        images: The images to accept: a folder with a subfolder for each class, unlabelled images,
            or any other dataset (SRC). You can give these directly after the command, without
            --images.
        other: Examples of what to reject, as image files, folders or one dataset (SRC). With
            --defects, these are defective parts, and are used only to test the guard.
        unknown: Classes or subfolders to exclude from learning. The command reports how many of
            their images the guard rejects.
        groups: Tells which images show the same object. Give a column name if the dataset is a
            table, a regular expression for the file names, or `similar` to group images that look
            alike.
        defects: Find and locate small defects in manufactured parts. The images to learn from must
            show good parts.
        all_good: With --defects, confirm that every subfolder holds only good parts.
        resolution: With --defects, the image size. Each image is resized to an area of about
            RESOLUTION x RESOLUTION pixels, in the dataset's median aspect ratio. The default is
            twice the backbone's usual size.
        tpr: The true positive rate to guarantee, which is the fraction of new images like yours
            that the guard accepts. The default is 0.95.
        per_class: Set a threshold for each predicted class, so that --tpr holds within each class.
        keep_pictures: Save the paths and thumbnails of the training images in model.guard.private,
            so that the guard can show the training images nearest to a new one.
        out: The folder in which to write model.guard and report.html.
    """
    from protomask.jobs.learn import learn

    if not images:
        raise InputError("Give the images to learn from, as in: protomask learn pets --out run")
    guard = learn(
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
    print(f"\nThe guard's id is {guard.id}.")
    print(f"Wrote {flags[1]} and {Path(out, 'report.html')}. Next:")
    print(f"  protomask predict {shlex.join(flags)} IMAGES --report verdicts.html")
    earlier = sorted(Path(out).expanduser().glob("earlier/*/model.guard"), key=os.path.getmtime)
    flags += ["--against", str(earlier[-1])] if earlier else []
    print(f"  protomask check {shlex.join(flags)} --id NEW_KNOWN --ood NEW_OTHER")
