"""How a new guard differs from the one that it replaces."""

from pathlib import Path

import numpy as np
import torch

from protomask.data.fingerprints import weights_fingerprint
from protomask.errors import InputError, option
from protomask.guard.check_results import paired_difference
from protomask.guard.guard import Guard
from protomask.guard.reading import read_guard
from protomask.learning.fitting import rejected_by
from protomask.learning.split import LearningSplit
from protomask.own_code import Builder
from protomask.reports.text import percent


def changes(split: LearningSplit, guard: Guard, path: Path, own: Builder | None) -> list[str]:
    """From the guard in the file `path`, on the features that are at hand."""
    try:
        earlier = read_guard(path, own=own)
    except InputError as error:
        return [f"The earlier guard cannot be compared with this one. {error}"]
    if _backbone_of(earlier) != _backbone_of(guard) or earlier.calibration is None:
        return ["The earlier guard has another backbone or transform, so its verdicts will differ."]

    parts = [part for part in (split.train, split.held_out) if part]
    features, known = (
        torch.cat([getattr(p, name) for p in parts]) for name in ("features", "fingerprints")
    )
    is_new = ~np.isin(known, torch.cat([earlier.fitted_on, earlier.calibrated_on]))
    gone = np.setdiff1d(earlier.fitted_on, torch.cat([guard.fitted_on, guard.calibrated_on]))
    lines = [
        f"Since the earlier guard, {is_new.sum():,} known images are new, and {len(gone):,} images "
        f"or examples are gone."
    ]
    if guard.shows_defects or earlier.shows_defects:
        return [*lines, "`protomask check --against` compares their verdicts."]
    if (
        is_new.any()
        and (odd := rejected_by(earlier, features[np.flatnonzero(is_new).tolist()])).mean() > 0.2
    ):
        lines.append(
            f"The earlier guard rejected {odd.sum():,} of the new known images. Accepting such "
            "images lets more look-alikes pass too."
        )
    if split.unknown:
        before, now = (rejected_by(each, split.unknown.features) for each in (earlier, guard))
        lines.append(_change("The unknown classes", before, now))
    # An example that a guard has learnt counts as a fit without it judged it.
    old, new = earlier.examples, guard.examples
    if new:
        lines.append(_change("These examples", _caught(earlier, new), new["caught"].numpy()))
    if old and (dropped := np.isin(old["fingerprints"], gone)).any():
        title = f"The earlier examples that {option('other')} now lacks"
        lines.append(_change(title, old["caught"].numpy()[dropped], _caught(guard, old)[dropped]))
        lines.append(
            "A guard knows only the examples of its own run, so give all of them each time."
        )
    return lines


def _backbone_of(guard: Guard) -> tuple[object, str]:
    head = guard.detector_set.extractor.layout.head.modules
    return guard.transform, weights_fingerprint(guard.model, without=head)


def _caught(guard: Guard, examples: dict[str, torch.Tensor]) -> np.ndarray:
    own = guard.examples
    recorded = (
        dict(zip(own["fingerprints"].tolist(), own["caught"].tolist(), strict=True)) if own else {}
    )
    verdicts = rejected_by(guard, examples["features"])
    return np.array(list(map(recorded.get, examples["fingerprints"].tolist(), verdicts)))


def _change(title: str, before: np.ndarray, now: np.ndarray) -> str:
    _, low, high, count = paired_difference(now, before)
    verdict = "better" if low > 0 else "worse" if high < 0 else "not shown to differ"
    shares = f"{percent(before.mean())} were caught before, and {percent(now.mean())} now"
    return f"{title} ({count:,} images): {shares}: {verdict}."
