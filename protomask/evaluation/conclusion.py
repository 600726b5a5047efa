"""The conclusion of an evaluation: which detector is best, and the command that makes its guard."""

import json
import shlex
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

from protomask.detectors.specs import settings_in
from protomask.errors import flag_of, some
from protomask.evaluation.results import Results
from protomask.files import safe_label
from protomask.reports.metrics import metric_named
from protomask.reports.text import interval_text, percent

#: The flags of `evaluate` that `calibrate` shares, with their defaults.
_SHARED_FLAGS = {
    **dict.fromkeys(["arch", "head", "entry", "weights", "classes", "benchmark", "train", "id"]),
    **dict.fromkeys(["prompt", "limit", "train_limit", "cache_dir", "batch_size", "workers"]),
    **dict.fromkeys(["download", "cache", "tuned"], True),
    "data_root": "data",
    "jpeg_decoder": "pillow",
    "skip_unreadable": False,
    "seed": 0,
}


def conclude(results: Results) -> tuple[str, list[str]]:
    """Return the label of the best detector, and sentences that summarise the evaluation.

    The best detector has the lowest mean FPR95 over all OOD datasets, near and far. AUROC breaks
    ties.
    """
    overall = list(results.averages)[-1]
    means = {label: results[label, overall] for label in results.scores}
    fprs = {label: getattr(mean, results.fpr_metric) for label, mean in means.items()}
    best = min(means, key=lambda label: (round(fprs[label], 9), -means[label].auroc))
    where = f"on {results.title(results.sets[0])}"
    if len(results.sets) > 1:
        where = f"on {len(results.sets)} OOD sets"
    if len(results.groups) > 1:
        where += " (the mean over the near and the far ones)"
    fpr = f"{metric_named(results.fpr_metric).title} {percent(fprs[best])}"
    figures = f"{fpr} and AUROC {percent(means[best].auroc)} {where}"
    if len(means) == 1:
        return best, [f"{results.title(best)} has {figures}.", _misses(results, best)]
    return best, [
        f"Best detector: {results.title(best)}, with {figures}.",
        _equals(results, best, overall),
        _misses(results, best),
        "A detector that is picked on these sets looks better on them than it will on others.",
    ]


def guard_command(detector: str, flags: Mapping[str, Any], folder: Path) -> str:
    """Return a `protomask calibrate` command that the user can run to deploy `detector`.

    The command saves a guard: the classifier together with the OOD detector and a threshold. It
    copies options such as the checkpoint from `flags`, the command-line options of the evaluation
    that just ran. Its output path is a new file in `folder`.
    """
    words = ["protomask", "calibrate"]
    if flags["ckpt"]:
        words += ["--ckpt", flags["ckpt"][0]]
    for name, default in _SHARED_FLAGS.items():
        if flags[name] != default:
            words += flag_of(name, flags[name]).split(" ", 1)
    for key, value in flags["transform"].items():
        words += [f"--transform.{key}", json.dumps(value).strip('"')]
    name = detector.partition(":")[0]
    for key, value in flags["settings"].get(name, {}).items():
        if key not in settings_in(detector):
            words += [f"--settings.{name}.{key}", str(value)]
    for plugin in flags["plugin"]:
        words += ["--plugin", plugin]
    paths = (folder / f"{safe_label(detector)}{f'_{n}' if n else ''}.guard" for n in count())
    out = next(path for path in paths if not path.exists())
    return shlex.join([*words, "--detector", detector, "--out", str(out)])


def _equals(results: Results, best: str, overall: str) -> str:
    """Return a sentence that names the detectors that are not significantly worse than `best`."""
    if not results.bootstrap:
        return "With no bootstrap resamples, it was not tested against the others."
    gaps = [row for row in results.differences(best) if row["ood_set"] == overall]
    metric = results.fpr_metric
    gaps.sort(key=lambda row: row[metric])
    equals = [results.title(row["detector"]) for row in gaps if row[f"{metric}_low"] <= 0]
    test = f"A paired test of {metric_named(metric).title}"
    if not equals:
        return f"{test} puts it ahead of every other."
    return f"{test} cannot tell it from: {some(equals, 25)}."


def _misses(results: Results, best: str) -> str:
    """Return a sentence that gives the best detector's FPR95 on each OOD dataset, worst first."""
    metric = results.fpr_metric
    rows = [
        row for row in results.rows if row["detector"] == best and row["ood_set"] in results.sets
    ]
    joint = "for" if results.follows_openood else "of"
    parts = []
    for row in sorted(rows, key=lambda row: -row[metric]):
        part = f"{row[metric]:.1f} % {joint} {results.title(row['ood_set'])}"
        if results.bootstrap:
            part += f" ({interval_text(row[f'{metric}_low'], row[f'{metric}_high'])})"
        parts.append(part)
    if results.follows_openood:
        return (
            "To catch 95 % of an OOD set, it rejects this share of in-distribution images: "
            f"{some(parts, 6)}."
        )
    return f"While it accepts 95 % of in-distribution images, it misses {some(parts, 6)}."
