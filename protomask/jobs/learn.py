"""From images to a calibrated guard."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from protomask.data.sets import Selection, is_given
from protomask.data.sources import Sources
from protomask.engine.backbone import Backbone, log_path
from protomask.engine.cache import cache_root
from protomask.engine.embedding import embed_set
from protomask.errors import (
    InputError,
    check_counts,
    option,
    recorded_warnings,
    warnings_so_far,
)
from protomask.files import PathName, locked_folder, write
from protomask.guard import conformal
from protomask.guard.guard import Guard
from protomask.jobs.embed import backbone_to_embed, or_default_backbone, with_new_head
from protomask.jobs.setup import Setup
from protomask.learning.changes import changes
from protomask.learning.defects import FEWEST_IMAGES, fit_patches, for_patches
from protomask.learning.findings import findings
from protomask.learning.fitting import guard_of, training_previews
from protomask.learning.novelty_fit import fit_novelty
from protomask.learning.screening import without_bad_parts
from protomask.learning.sources import (
    LearningSets,
    Request,
    checked_after_reading,
    open_learning_sets,
)
from protomask.learning.split import LearningSplit, check_enough, split_for_learning
from protomask.learning.suspects import left_out_parts, mapped_parts, suspects_in
from protomask.log import log, printing
from protomask.models.extraction.layout import find_layout
from protomask.models.passes import probe_images
from protomask.outputs.folders import check_replaceable, replacing
from protomask.reports.templates import render
from protomask.reports.text import wrapped

_MOST_SHOWN, _MOST_MAPPED = 60, 10


@recorded_warnings()
def learn(
    images: Any,
    *,
    other: Any = None,
    unknown: Sequence[str] = (),
    groups: Any = None,
    model: PathName | None = None,
    defects: bool = False,
    all_good: bool = False,
    resolution: int | None = None,
    tpr: float | None = None,
    per_class: bool = False,
    out: PathName | None = None,
    keep_pictures: bool = True,
    seed: int = 0,
    printer: Callable[[str], None] | None = None,
    transform: Any = None,
    arch: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    head: str | None = None,
    cache: bool = True,
    cache_dir: PathName | None = None,
    tuned: bool = True,
    batch_size: int = 128,
    device: str = "auto",
    workers: int | None = None,
    data_root: PathName = "data",
    download: bool = True,
    jpeg_decoder: str = "pillow",
    skip_unreadable: bool = False,
) -> Guard:
    """Learn what some images look like, so as to reject all others, look-alikes too.

    Each image is embedded once and cached, so a second run pays only for new ones.

    Args:
        images: Class folders, one class, unlabelled images, or any other set.
        other: Examples of what to reject. A few of each kind help most.
        unknown: Classes to keep out, to measure how many look-alikes are caught.
        groups: Which images show one object: a table's column, a pattern in the files' names,
            `similar`, or one name an image. By default, their likeness tells.
        model: The backbone, as any checkpoint. By default DINOv2-small.
        defects: Learn the patches of good parts, to find small flaws and show where they are. Parts
            that are far unlike the others are left out and named.
        all_good: With `defects`, state that all subfolders hold good parts. Without this, several
            subfolders are refused, unless `unknown` names the bad ones.
        resolution: With `defects`, the backbone sees about this many pixels squared, in the
            images' own aspect. By default twice its usual side: 448 for DINOv2-small.
        tpr: The share of new, known images to accept. By default 0.95; with `defects` on under 19
            images, as much as they allow.
        per_class: Keep that guarantee within each predicted class.
        out: A folder for `model.guard` and `report.html`. An earlier guard there is moved aside,
            and the findings say what has changed.
        keep_pictures: Keep the training images' paths and previews for `nearest`. They are saved
            beside the guard, in `model.guard.private`.
        seed: Of the split.
        printer: `print` shows the findings.
        transform: As in `embed`, like those that follow it.
        device: `cpu`, `cuda:1` and so on. By default the GPU, if there is one.

    Returns:
        The calibrated guard.

    Examples:
        >>> guard = protomask.learn("pets/train", other="other", model="weights.ckpt", out="run")
        >>> guard(["other/000.png"]).is_ood.tolist()
        [True]
    """
    conformal.check_request(tpr, None)
    check_counts(0, seed=seed)
    _check_defects(defects, all_good, resolution, other, transform)
    names = [unknown] if isinstance(unknown, str) else list(map(str, unknown))
    request = Request(names, groups, defects, all_good)
    tpr = tpr or (None if defects else conformal.TPR)
    if isinstance(model, nn.Module):
        raise InputError(
            "A guard with weights needs a checkpoint, not a module. "
            "Save its state_dict, and give arch=."
        )
    with locked_folder(out) as folder, printing(printer):
        check_replaceable(folder, ["model.guard", "report.html"])
        sources = Sources(data_root, download, jpeg_decoder, skip_unreadable)
        # The sets come first, since the model may be a download.
        sets = open_learning_sets(images, other, sources, request)
        known = sets.known
        needed = conformal.images_needed(tpr or conformal.TPR, None)
        fewest = needed if tpr else FEWEST_IMAGES
        if known.can_reread and not sets.other_splits:
            check_enough(known, fewest)

        model, transform = or_default_backbone(model, weights, transform)
        setup = Setup(
            model,
            transform=transform,
            arch=arch,
            entry=entry,
            weights=weights,
            head=head,
            cache_dir=cache_root(cache_dir) if cache else None,
            tuned=tuned,
            batch_size=batch_size,
            workers=workers,
            needs_head=False,
            device=device,
        )
        assert setup.checkpoint is not None
        backbone = backbone_to_embed(setup, known, peek=not defects)
        if defects:
            fitted, sized = for_patches(backbone, known, resolution)
            backbone = setup.new_backbone(backbone.model, sized, backbone.spec, fitted=fitted)
            log(f"Transform: {sized}")
        split = _embedded_split(backbone, sets, request, needed, fewest, seed)
        log_path(backbone.extractor)
        if per_class and not split.classes:
            raise InputError(f"{option('per_class')} needs classes, and {known.origin} has none.")

        scores = None
        if defects:
            detector, split = fit_patches(without_bad_parts(split, backbone, seed), backbone, seed)
        else:
            detector, scores, split = fit_novelty(split, tpr)
        network, spec = with_new_head(setup, split.classes or ("known", "unused"))
        layout = find_layout(network, probe_images(spec.transform.shape), head)
        if defects:
            layout, spec = replace(fitted.layout, head=layout.head), replace(spec, transform=sized)
        guard, rows = guard_of(split, network, spec, layout, detector, scores, tpr, per_class, seed)
        guard.training_previews = training_previews(split) if keep_pictures else None
        guard.backbone_path = backbone.extractor.paths_taken()
        suspects = suspects_in(split)
        lines = findings(split, guard, rows, suspects)
        if folder:
            if (folder / "model.guard").exists():
                lines += changes(split, guard, folder / "model.guard", setup.checkpoint.own)
            page = render(
                "learnt.html",
                title=f"What was learnt from {split.train.images.origin}",
                backbone=spec.name,
                notes=warnings_so_far(),
                findings=lines,
                suspects=suspects,
                most=_MOST_SHOWN,
                has_maps=defects,
                left_out=left_out_parts(split, guard, _MOST_SHOWN),
                mapped=mapped_parts(split, guard, _MOST_MAPPED),
            )
            with replacing(folder) as staging:
                guard.save(staging / "model.guard")
                write(staging / "report.html", page)
        log(f"\n{wrapped(lines)}")
    guard.new_backbone, guard.selection = setup.new_backbone, Selection(sources)
    return guard


def _check_defects(
    defects: bool, all_good: bool, resolution: int | None, other: Any, transform: Any
) -> None:
    check_counts(1, resolution=resolution)
    if resolution and not defects:
        raise InputError(f"{option('resolution')} needs {option('defects', True)}.")
    if all_good and not defects:
        raise InputError(f"{option('all_good', True)} needs {option('defects', True)}.")
    if defects and is_given(other):
        raise InputError(
            f"{option('defects', True)} learns from good parts alone, so it takes no "
            f"{option('other')}. `protomask check` tests a guard on defective ones."
        )
    if (
        defects
        and isinstance(transform, dict)
        and {"size", "shorter_side", "crop_mode"} & {*transform}
    ):
        raise InputError(
            f"{option('defects', True)} sees whole images. Size them with {option('resolution')}."
        )


def _embedded_split(
    backbone: Backbone, sets: LearningSets, request: Request, needed: int, fewest: int, seed: int
) -> LearningSplit:
    """Run the backbone on all sets, and divide the images by their use."""
    known = embed_set(backbone, sets.known)
    if not sets.known.can_reread:
        known = replace(known, images=checked_after_reading(known.images, request))
    other_splits = [embed_set(backbone, images) for images in sets.other_splits]
    examples = embed_set(backbone, sets.examples) if sets.examples else None
    return split_for_learning(known, other_splits, examples, request, needed, fewest, seed)
