"""From pictures to a calibrated guard."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import nn

from protomask.data.image_set import ImageSet
from protomask.data.readers.split_names import NoSplitError
from protomask.data.scanning import open_pictures, paths_in
from protomask.data.sets import Selection, is_given
from protomask.data.sources import Sources
from protomask.data.splits.leaks import leak_in_features, leak_text, shared_objects
from protomask.data.splits.likeness import siblings_by_pixels
from protomask.data.splits.objects import with_objects
from protomask.engine.backbone import Backbone, log_path, require_float32
from protomask.engine.embedding import embed_set
from protomask.errors import InputError, check_counts, recorded_warnings, warn, warnings_so_far
from protomask.files import PathName, claimed, replacing, write
from protomask.guard import conformal
from protomask.guard.calibrating import set_threshold
from protomask.guard.guard import Guard
from protomask.jobs.embed import backbone_to_embed, setup_to_embed, with_new_head
from protomask.learning.findings import findings
from protomask.learning.fitting import guard_of, scored_by, training_pictures
from protomask.learning.split import (
    Lesson,
    check_enough,
    labelled_for_learning,
    labels_in,
    plan_lesson,
)
from protomask.learning.suspects import suspects_in
from protomask.log import log, printing
from protomask.reports.templates import render
from protomask.reports.text import wrapped

_MOST_SHOWN = 60


@recorded_warnings()
def learn(
    images: Any,
    *,
    other: Any = None,
    unknown: Sequence[str] = (),
    groups: Any = None,
    model: PathName | None = None,
    tpr: float = 0.95,
    per_class: bool = False,
    out: PathName | None = None,
    keep_pictures: bool = True,
    seed: int = 0,
    printer: Callable[[str], None] | None = None,
    **options: Any,
) -> Guard:
    """Learn what some pictures look like, so as to reject all others, look-alikes too.

    Each picture is embedded once and cached, so a second run pays only for new ones.

    Args:
        images: Class folders, one class, unlabelled pictures, or any other set.
        other: Examples of what to reject. A few of each kind help most.
        unknown: Classes to keep out, to measure how many look-alikes are caught.
        groups: Which pictures show one object: a table's column, a pattern in the files' names,
            `similar`, or one name a picture. Whole objects are held out.
        model: The backbone, as any checkpoint. By default DINOv2-small.
        tpr: The share of new, known pictures to accept.
        per_class: Keep that promise within each predicted class.
        out: A folder for `model.guard` and `report.html`.
        keep_pictures: Keep the training pictures' paths and previews in the guard, for `nearest`.
        seed: Of the split.
        printer: `print` shows the findings.
        **options: Those of `embed`.

    Returns:
        The calibrated guard.

    Examples:
        >>> guard = protomask.learn("pets/train", other="other", model="weights.ckpt", out="run")
        >>> guard(["other/000.png"]).is_ood.tolist()
        [True]
    """
    conformal.check_request(tpr, None)
    check_counts(0, seed=seed)
    if isinstance(model, nn.Module):
        raise InputError(
            "A guard with weights needs a checkpoint, not a module. "
            "Save its state_dict, and give arch=."
        )
    with claimed(out) as folder, printing(printer):
        setup, known = setup_to_embed(images, "train", model, **options)
        assert setup.checkpoint is not None
        backbone = backbone_to_embed(setup, known)
        require_float32(options.get("precision", "float32"))
        names = [unknown] if isinstance(unknown, str) else list(map(str, unknown))
        lesson = _lesson(
            backbone,
            setup.selection.sources,
            images,
            known,
            other,
            names,
            groups,
            conformal.images_needed(tpr, None),
            seed,
        )
        log_path(backbone.extractor)

        network, spec = with_new_head(setup.checkpoint, lesson.classes or ("known", "unused"))
        guard = guard_of(lesson, network, spec, options.get("head"), seed)
        scored = {"id": scored_by(guard, lesson.held_out, guard.has_classes)}
        if lesson.unknown:
            scored["unknown"] = scored_by(guard, lesson.unknown)
        set_threshold(
            guard,
            scored,
            tpr,
            None,
            per_class and guard.has_classes,
            lesson.held_out.images.objects,
        )
        guard.pictures = training_pictures(lesson) if keep_pictures else None
        guard.backbone_path = backbone.extractor.paths_taken()

        suspects, leak = suspects_in(lesson), _leak(lesson)
        lines = findings(lesson, guard, scored["id"], suspects, leak)
        if leak:
            warn(f"Do not rely on the held-out figures. {leak}")
        if folder:
            notes = [message for message in warnings_so_far() if not (leak and leak in message)]
            about = {
                "title": f"What was learnt from {lesson.train.images.origin}",
                "backbone": spec.name,
                "notes": notes,
            }
            page = render(
                "learnt.html", findings=lines, suspects=suspects, most=_MOST_SHOWN, **about
            )
            with replacing(folder) as staging:
                guard.save(staging / "model.guard")
                write(staging / "report.html", page)
        log(f"\n{wrapped(lines)}")
    guard.new_backbone, guard.selection = setup.new_backbone, Selection(setup.selection.sources)
    return guard


def _lesson(
    backbone: Backbone,
    sources: Sources,
    source: Any,
    known: ImageSet,
    other: Any,
    unknown: list[str],
    groups: Any,
    needed: int,
    seed: int,
) -> Lesson:
    """What can be checked of a set is checked before the long pass."""

    def prepared(images: ImageSet) -> ImageSet:
        return labelled_for_learning(with_objects(images, groups), unknown)

    embedder = partial(embed_set, backbone)
    examples = open_pictures(other, sources) if is_given(other) else None
    validation = None
    if known.part:
        try:
            validation = sources.open(paths_in(source)[0], role="val")
        except NoSplitError:
            log(f"{known.origin} has no val or test beside it, so a part is held out.")
        if validation and validation.labels is None and known.labels is not None:
            validation = None  # as Kaggle's test pictures, which may be of any class
    if known.can_reread:
        if validation is None:
            check_enough(len(known), "pictures", needed)
        pictures = embedder(prepared(known))
    else:  # its labels show only as it is read
        pictures = embedder(known)
        pictures = replace(pictures, images=prepared(pictures.images))
    held_out = None
    if validation is not None:
        held_out = embedder(labelled_for_learning(with_objects(validation, groups), ()))
    to_reject = None if examples is None else embedder(examples)
    return plan_lesson(pictures, held_out, to_reject, unknown, needed, seed)


def _leak(lesson: Lesson) -> str | None:
    train, held_out = lesson.train, lesson.held_out
    by_pixels = siblings_by_pixels(
        held_out.thumbnails[:: len(held_out) // 500 + 1], train.thumbnails
    )
    return (
        shared_objects(held_out.images, train.images)
        or leak_text(by_pixels)
        or leak_in_features(
            held_out.features, labels_in(held_out), train.features, labels_in(train)
        )
    )
