"""Building an evaluation's results from its scores, and warning if they may be misleading."""

from collections.abc import Mapping, Sequence

from protomask.data.catalogue import CATALOGUE
from protomask.data.fingerprints import ACCIDENTAL_OVERLAP, shared_count
from protomask.data.sets import OVERALL, Sets
from protomask.data.splits.leaks import LeakError
from protomask.detectors.logit import reads_level
from protomask.detectors.scores import warn_if_near_chance
from protomask.detectors.specs import TITLES
from protomask.engine.scorer import Scorer
from protomask.errors import some, warn
from protomask.evaluation.results import Results

_TITLES = {name: entry.title for name, entry in CATALOGUE.items()}
_TITLES |= {"id": "ID", "average": "Average", "average_near": "Near average", OVERALL: "All sets"}
_OPENOOD_TITLES = {
    "average": "Far OOD",
    "average_near": "Near OOD",
    "mnist": "MNIST",
    "tin": "TIN",
    "texture": "Textures",
    "ssb_hard": "SSB-hard",
    "ninco": "NINCO",
    "openimage_o": "OpenImage-O",
}


def results_of(
    scorer: Scorer,
    sets: Sets,
    bootstrap: int = 0,
    seed: int = 0,
    titles: Mapping[str, str] | None = None,
    reference: str | None = None,
    metrics: Sequence[str] = (),
) -> Results:
    """Build the evaluation's `Results` from a scorer that has already scored these datasets."""
    _refuse_training_images(scorer)
    by_set = {
        name: scorer.detector_set.by_detector(rows.scores, name)
        for name, rows in scorer.scored.items()
    }
    scores = {
        label: {n: by_set[n][label] for n in by_set} for label in scorer.detector_set.detectors
    }
    # The default reference detector may have been left out, because it did not suit the model.
    if reference is not None and reference not in scores:
        reference = next(iter(scores))
    known = scorer.known()
    set_titles = dict(_TITLES)
    if "average_near" in sets.groups:
        set_titles["average"] = "Far average"
    if sets.follows_openood:
        set_titles |= _OPENOOD_TITLES
    return Results(
        scores,
        sets.groups,
        known.accuracy,
        set_titles | TITLES | dict(titles or {}),
        sets.notes,
        bootstrap,
        seed,
        predictions={name: rows.predicted.numpy() for name, rows in scorer.scored.items()},
        labels=None if known.accuracy is None else known.labels.numpy(),
        seconds={label: scorer.stopwatch.seconds(label) for label in scores},
        reference=reference,
        metrics=metrics,
        follows_openood=sets.follows_openood,
    )


def _refuse_training_images(scorer: Scorer) -> None:
    """Raise an error if over 1 % of the in-distribution test images are also training images.

    The detectors were fitted on the training images, so testing on them would give optimistic
    results. An overlap of up to 1 % is tolerated as accidental.
    """
    known = scorer.scored["id"].fingerprints
    count = shared_count(known, scorer.fitted_on)
    if count > ACCIDENTAL_OVERLAP * len(known):
        raise LeakError(
            f"The ID set overlaps the training set: {count:,} of its {len(known):,} images are in "
            "both. Every figure would be optimistic. Give ID images that training never saw."
        )


def warn_if_misleading(scorer: Scorer, results: Results) -> None:
    known = scorer.scored["id"].fingerprints
    warn_if_near_chance(results.accuracy, scorer.backbone.num_classes, "ID")
    one_sided = [
        label for label, each in scorer.detector_set.detectors.items() if reads_level(each)
    ]
    if one_sided and scorer.detector_set.extractor.head.one_logit:
        warn(
            f"The model has one logit z, read as 0 and z. Under {some(one_sided)}, a confident "
            "prediction of class 0 looks like an outlier. Use msp or a distance-based detector, "
            "which treat both classes alike.",
            about="table",
        )
    for name in results.sets:
        count = shared_count(scorer.scored[name].fingerprints, known)
        if count:
            warn(
                f"The OOD set '{name}' overlaps the ID set: {count:,} of its images are in both.",
                about="table",
            )
    for label in results.scores:
        aurocs = {name: results[label, name].auroc for name in results.sets}
        below = [f"{name} (AUROC {100 * x:.1f})" for name, x in aurocs.items() if x < 0.5]
        if below:
            warn(
                f"{label} is below chance on {some(below)}: it ranks those images above ID ones.",
                about="table",
            )
