"""How a new guard differs from the one that it replaces."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from protomask.data.fingerprints import weights_fingerprint
from protomask.engine.backbone import Backbone
from protomask.engine.scorer import Scored
from protomask.errors import InputError, option
from protomask.guard.calibration import ScoredSet, rejected
from protomask.guard.estimates import paired_difference
from protomask.guard.file_format import GuardParts
from protomask.guard.reading import read_guard
from protomask.guard.summaries import change_of_threshold
from protomask.learning.defects import scores_under
from protomask.learning.learnt import Learnt
from protomask.learning.split import bad_parts, known_parts
from protomask.models.extraction.features import Features
from protomask.own_code import Builder
from protomask.reports.text import percent

#: The report says so if the earlier guard rejected more than this fraction of the new known images.
_NOTABLE_SHARE = 0.2


def changes(learnt: Learnt, backbone: Backbone, path: Path, own: Builder | None) -> list[str]:
    """Return sentences that compare a newly learnt guard with the earlier guard saved at `path`.

    The comparison reuses the image features that were extracted while learning the new guard.

    If the earlier guard has a user-defined architecture, `own` is the function that builds it.
    """
    try:
        earlier = read_guard(path, own=own)
    except InputError as error:
        return [f"The earlier guard cannot be compared with this one. {error}"]
    new = GuardParts(learnt.detector_set, learnt.provenance, learnt.calibration)
    if _backbone_of(earlier) != _backbone_of(new) or earlier.calibration is None:
        return ["The earlier guard has another backbone or transform, so its verdicts will differ."]

    parts = known_parts(learnt.split)
    is_new = ~np.isin(torch.cat([part.fingerprints for part in parts]), _seen_by(earlier))
    gone = np.setdiff1d(earlier.provenance.fitted_on, _seen_by(new))
    lines = [
        f"Since the earlier guard, {is_new.sum():,} known images are new, and {len(gone):,} images "
        f"or examples are gone."
    ]
    left_out = sum(len(part) for part in learnt.split.left_out)
    if left_out:
        lines.append(f"Those counts do not include the {left_out:,} images that were left out now.")
    if learnt.has_maps != earlier.detector_set.sole_detector.has_maps:
        return [
            *lines,
            "Only one of them looks for defects. `protomask check --against` compares them.",
        ]
    lines.append(change_of_threshold(earlier.calibration, learnt.calibration))
    if learnt.has_maps:
        return lines + _changes_in_defects(earlier, learnt, backbone)

    if is_new.any():
        features = torch.cat([part.features for part in parts])
        was_rejected = _rejects(earlier, features[np.flatnonzero(is_new).tolist()])
        if was_rejected.mean() > _NOTABLE_SHARE:
            lines.append(
                f"The earlier guard rejected {was_rejected.sum():,} of the new known images. "
                "Accepting such images lets more look-alikes pass too."
            )
    if unknown := learnt.split.unknown:
        before, now = _rejects(earlier, unknown.features), learnt.rejects(unknown)
        lines.append(_change("The unknown classes", before, now))
    return lines + _changes_in_examples(earlier, new, gone)


def _changes_in_defects(earlier: GuardParts, learnt: Learnt, backbone: Backbone) -> list[str]:
    """Return sentences that compare how many defective images the earlier and new guards reject.

    Both guards are tested on the defective images that the user gave for learning the new guard. If
    there are none, the sentences give an estimate from the scores in the earlier guard's file.
    """
    assert earlier.calibration is not None
    lines = []
    for part in bad_parts(learnt.split).values():
        scores = scores_under(earlier.detector_set.sole_detector, part, backbone)
        predicted = earlier.detector_set.extractor.head(part.features).argmax(dim=1)
        before = rejected(earlier.calibration.thresholds, ScoredSet(scores, predicted))
        now = learnt.rejects(part)
        lines.append(
            f"Of the {len(part):,} defects in {part.images.origin}, the earlier guard caught "
            f"{before.sum():,}, and this one catches {now.sum():,}. {(before & ~now).sum():,} that "
            "were caught now pass."
        )
    if lines:
        return lines

    advice = f"Give bad parts with {option('other')} to measure what this guard catches."
    # The earlier guard's file stores the scores of the defective images that it was tested on. The
    # estimate assumes that the new guard would give those images the same scores.
    for name, stored in earlier.calibration.ood_sets.items():
        before = rejected(earlier.calibration.thresholds, stored)
        at_new_threshold = stored.scores < learnt.calibration.thresholds.common
        lines.append(
            f"The earlier guard caught {before.sum():,} of the {len(before):,} defects in its set "
            f"'{name}'. With their earlier scores, the new threshold would catch "
            f"{at_new_threshold.sum():,}."
        )
    if not lines and learnt.calibration.thresholds.common < earlier.calibration.thresholds.common:
        lines.append("Defects that the earlier guard caught may now pass.")
    return [*lines, advice]


def _changes_in_examples(earlier: GuardParts, new: GuardParts, gone: np.ndarray) -> list[str]:
    old_examples, new_examples = earlier.provenance.examples, new.provenance.examples
    lines = []
    if new_examples:
        before, now = _caught(earlier, new_examples), new_examples["caught"].numpy()
        lines.append(_change("These examples", before, now))
    if not old_examples:
        return lines

    is_dropped = np.isin(old_examples["fingerprints"], gone)
    if is_dropped.any():
        title = f"The earlier examples that {option('other')} now lacks"
        before, now = _own_examples_caught(earlier), _caught(new, old_examples)
        lines.append(_change(title, before[is_dropped], now[is_dropped]))
        lines.append(
            "A guard knows only the examples of its own run, so give all of them each time."
        )
    return lines


def _backbone_of(guard: GuardParts) -> tuple[object, str]:
    extractor = guard.detector_set.extractor
    weights = weights_fingerprint(extractor.model, without=extractor.layout.head.modules)
    return guard.detector_set.transform, weights


def _seen_by(guard: GuardParts) -> Tensor:
    """Return the pixel hashes of the images that a guard was fitted or calibrated on."""
    assert guard.calibration is not None
    return torch.cat([guard.provenance.fitted_on, guard.calibration.calibrated_on])


@torch.no_grad()
def _rejects(guard: GuardParts, pooled: Tensor) -> np.ndarray:
    """Return a boolean mask of the feature vectors in `pooled` that the guard rejects as OOD."""
    assert guard.calibration is not None
    head = guard.detector_set.extractor.head
    masks = []
    for batch in pooled.to(head.weight.device).split(1024):
        features = Features(batch, head(batch))
        predicted = features.logits.argmax(dim=1)
        rows = Scored(guard.detector_set(features), predicted, predicted, predicted, batch)
        masks.append(rejected(guard.calibration.thresholds, rows))
    return np.concatenate(masks)


def _caught(guard: GuardParts, examples: Mapping[str, Tensor]) -> np.ndarray:
    """Return a boolean mask of the OOD example images that the guard rejects.

    `examples` holds the images' `features` and their pixel hashes, `fingerprints`.
    """
    # An example that the guard was fitted on would be too easy to reject. For such an example, use
    # the cross-validated result that the guard stored during fitting.
    own = guard.provenance.examples
    recorded = {}
    if own:
        recorded = dict(zip(own["fingerprints"].tolist(), _own_examples_caught(guard), strict=True))
    verdicts = _rejects(guard, examples["features"])
    pairs = zip(examples["fingerprints"].tolist(), verdicts, strict=True)
    return np.array([recorded.get(fingerprint, verdict) for fingerprint, verdict in pairs])


def _own_examples_caught(guard: GuardParts) -> np.ndarray:
    """Return a boolean mask of the guard's own OOD examples that it rejects.

    These examples are images that the user gave during fitting, to show the guard what to reject.
    The guard stores their scores, which are compared here with its current threshold.
    """
    examples = guard.provenance.examples
    # A guard file of version 4 stores no scores for its examples.
    if "scores" not in examples or guard.calibration is None:
        return examples["caught"].numpy()
    scored = ScoredSet(examples["scores"], examples["predicted"])
    return rejected(guard.calibration.thresholds, scored)


def _change(title: str, before: np.ndarray, now: np.ndarray) -> str:
    """Return a sentence that says whether the new guard rejects more OOD images than the old one.

    `before` and `now` are boolean masks over the same images. They mark the images that the old
    guard and the new guard reject, respectively.
    """
    _, low, high, count = paired_difference(now, before)
    verdict = "not shown to differ"
    if low > 0:
        verdict = "better"
    elif high < 0:
        verdict = "worse"
    shares = f"{percent(before.mean())} were caught before, and {percent(now.mean())} now"
    return f"{title} ({count:,} images): {shares}: {verdict}."
