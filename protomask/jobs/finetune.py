"""Fitting a new head on pretrained features, and judging whether training the backbone helped."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.sets import Sets
from protomask.data.splits.leaks import leaking
from protomask.data.splits.likeness import has_near
from protomask.data.splits.training_sets import SplitRule, TrainingSets
from protomask.detectors.specs import choose
from protomask.engine.backbone import Backbone
from protomask.engine.scorer import Scored, Scorer
from protomask.errors import option
from protomask.log import log
from protomask.models.new_head import check_head_can_be_fitted, fit_head, set_head
from protomask.reports.text import percent, text_table

BACKBONE = "hf:facebook/dinov2-small"
#: The default detector that is recorded in a checkpoint with pretrained features.
DETECTOR = "consensus"
_CHOOSING_SHARE = 0.2
#: Returns a backbone for the model's weights as they are at the time of the call.
NewBackbone = Callable[[], Backbone]


@dataclass(frozen=True)
class Baseline:
    """The frozen pretrained model with a new head, whose accuracy fine-tuning has to beat."""

    weights: dict[str, Any]
    #: The validation images on which the frozen and the fine-tuned model are compared.
    validation: ImageSet
    accuracy: float


def fit_new_head(backbone: Backbone, images: ImageSet, seed: int) -> None:
    """Fit a logistic regression to the images' features, and install it as the model's head."""
    advice = f"Train the whole model, with {option('frozen', False)}."
    check_head_can_be_fitted(backbone.model, backbone.extractor.layout.head, advice)
    rows = _scored(backbone, images)
    backbone.log_work()
    weight, bias = fit_head(rows.pooled, rows.labels, seed)
    set_head(backbone.model, backbone.extractor.layout.head, weight, bias)


def split_for_validation(images: ImageSet, seed: int, rule: SplitRule) -> tuple[ImageSet, ImageSet]:
    """Split the training images into a training part and a validation part (20 %).

    The validation part is used to choose between the frozen and the fine-tuned model. The separate
    held-out set is not used for that choice, because it must stay unseen to calibrate the OOD
    threshold later.
    """
    return rule(images, _CHOOSING_SHARE, seed, from_top=True)


def measure_baseline(backbone: Backbone, validation_images: ImageSet) -> Baseline:
    """Record the model's state before fine-tuning, as the baseline that fine-tuning has to beat.

    The result holds a copy of the weights, the `validation_images`, and the model's balanced
    accuracy on those images.
    """
    weights = copy.deepcopy(backbone.model.state_dict())
    return Baseline(weights, validation_images, _balanced_accuracy(backbone, validation_images))


def keep_the_better(
    new_backbone: NewBackbone, baseline: Baseline, images: ImageSet, seed: int
) -> None:
    """Undo fine-tuning if it did not raise the validation accuracy above that of `baseline`.

    `new_backbone()` returns the fine-tuned model, and `baseline` holds the weights and the accuracy
    from before fine-tuning. To undo it, those weights are restored in place, and a new
    classification head is fitted on the training `images`.
    """
    trained = new_backbone()
    accuracy = _balanced_accuracy(trained, baseline.validation)
    figures = (
        f"{100 * accuracy:.1f} % on {len(baseline.validation):,} images, "
        f"against {100 * baseline.accuracy:.1f} % frozen"
    )
    if accuracy > baseline.accuracy:
        log(f"Kept the fine-tuned backbone: {figures}.")
        return
    trained.model.load_state_dict(baseline.weights)
    fit_new_head(new_backbone(), images, seed)
    log(f"Kept the pretrained features, since unfreezing did not help: {figures}.")


def report_held_out(new_backbone: NewBackbone, sets: TrainingSets, frozen: bool) -> None:
    """Log the trained model's per-class accuracy on the held-out images.

    `frozen` is true if only the head was trained. In that case, held-out images that show the same
    object as a training image are left out, because they would inflate the accuracy.
    """
    if sets.held_out is None or not (sets.split or frozen):
        return
    trained = new_backbone()
    rows = _scored(trained, sets.held_out)
    if frozen:  # The training images' features are in the cache, so comparing them is cheap.
        train = _scored(trained, sets.train)
        alike = has_near(rows.pooled, train.pooled, rows.labels, train.labels)
        rows = rows.subset(~leaking(sets.held_out, sets.train, alike))
    log(_accuracy_table(sets, rows))


def _balanced_accuracy(backbone: Backbone, images: ImageSet) -> float:
    by_class = _accuracy_by_class(_scored(backbone, images), backbone.num_classes)
    return float(np.nanmean(by_class))


def _scored(backbone: Backbone, images: ImageSet) -> Scored:
    scorer = Scorer(backbone, choose("msp").detectors, keep_features=True)
    backbone.expect(images)
    backbone.runtime.loop.score_sets(scorer, Sets(None, {"images": images}))
    return scorer.scored["images"]


def _accuracy_table(sets: TrainingSets, rows: Scored) -> str:
    """Return a text table of each class's image counts and its held-out accuracy.

    `rows` holds the predictions and the labels of the held-out images.
    """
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
    """Return each class's accuracy, which is NaN for a class without images."""
    labels, right = rows.labels.numpy(), (rows.predicted == rows.labels).numpy()
    totals = np.bincount(labels, minlength=count)
    return np.bincount(labels, right, count) / np.where(totals, totals, np.nan)
