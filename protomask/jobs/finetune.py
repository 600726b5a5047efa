"""A new head on pretrained features; and the backbone too, only where that is shown to help."""

import copy
from collections.abc import Callable

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.sets import Sets
from protomask.data.splits.holding_out import hold_out
from protomask.data.splits.leaks import leaking
from protomask.data.splits.likeness import has_near
from protomask.data.splits.training_sets import SplitRule, TrainingSets
from protomask.detectors.specs import choose
from protomask.engine.backbone import Backbone
from protomask.engine.scorer import Scored, Scorer
from protomask.log import log
from protomask.models.new_head import fit_head, set_head
from protomask.reports.text import percent, text_table

BACKBONE = "hf:facebook/dinov2-small"
#: The detector that a checkpoint with pretrained features names as its own.
DETECTOR = "consensus"
_CHOOSING_SHARE = 0.2


def finetune(
    backbone: Callable[[], Backbone],
    images: ImageSet,
    seed: int,
    train: Callable[[ImageSet], None] | None = None,
    split_rule: SplitRule = hold_out,
) -> None:
    """Changes the model in place. `backbone` gives it with its weights as they are at the time.

    `train` trains the whole model. The images that judge the result are taken from the training
    part, so they never set a threshold.
    """
    if train is None:
        _fit_head(backbone(), images, seed)
        return
    fitting, choosing = split_rule(images, _CHOOSING_SHARE, seed, from_top=True)
    _fit_head(start := backbone(), fitting, seed)
    frozen, before = copy.deepcopy(start.model.state_dict()), _accuracy(backbone(), choosing)
    train(fitting)
    after = _accuracy(backbone(), choosing)
    figures = (
        f"{100 * after:.1f} % on {len(choosing):,} images, against {100 * before:.1f} % frozen"
    )
    if after > before:
        log(f"Kept the fine-tuned backbone: {figures}.")
        return
    start.model.load_state_dict(frozen)
    _fit_head(backbone(), images, seed)
    log(f"Kept the pretrained features, since unfreezing did not help: {figures}.")


def report_held_out(backbone: Callable[[], Backbone], sets: TrainingSets, frozen: bool) -> None:
    """How well a trained model does on the held-out images that do not leak."""
    if sets.held_out is None or not (sets.split or frozen):
        return
    rows = _scored(trained := backbone(), sets.held_out)
    if frozen:  # then the training images' features are in the cache
        train = _scored(trained, sets.train)
        alike = has_near(rows.pooled, train.pooled, rows.labels, train.labels)
        rows = rows.subset(~leaking(sets.held_out, sets.train, alike))
    log(_accuracy_table(sets, rows))


def _fit_head(backbone: Backbone, images: ImageSet, seed: int) -> None:
    rows = _scored(backbone, images)
    backbone.log_work()
    weight, bias = fit_head(rows.pooled, rows.labels, seed)
    set_head(backbone.model, backbone.extractor.layout.head, weight, bias)


def _accuracy(backbone: Backbone, images: ImageSet) -> float:
    return float(np.nanmean(_accuracy_by_class(_scored(backbone, images), backbone.num_classes)))


def _scored(backbone: Backbone, images: ImageSet) -> Scored:
    scorer = Scorer(backbone, choose("msp").detectors, keep_features=True)
    backbone.expect(images)
    backbone.runtime.loop.score_sets(scorer, Sets(None, {"images": images}))
    return scorer.scored["images"]


def _accuracy_table(sets: TrainingSets, rows: Scored) -> str:
    """By class. The `rows` are those of the held-out images."""
    count = len(sets.classes)
    trained = np.bincount(np.asarray(sets.train.labels), minlength=count)
    held_out = np.bincount(rows.labels, minlength=count)
    lines = [
        *zip(sets.classes, trained, held_out, _accuracy_by_class(rows, count), strict=True),
        ("all", trained.sum(), held_out.sum(), rows.accuracy),
    ]
    return text_table(
        ["class", "trained on", "held out", "accuracy"],
        [[name, f"{many:,}", f"{few:,}", percent(share)] for name, many, few, share in lines],
    )


def _accuracy_by_class(rows: Scored, count: int) -> np.ndarray:
    """NaN for a class without images."""
    labels, right = rows.labels.numpy(), (rows.predicted == rows.labels).numpy()
    totals = np.bincount(labels, minlength=count)
    return np.bincount(labels, right, count) / np.where(totals, totals, np.nan)
