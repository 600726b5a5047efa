"""Scoring whole datasets with a guard's fitted detector, to calibrate or to test the guard."""

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.batches import check_input_shape
from protomask.data.sets import Sets
from protomask.detectors.detector_set import DetectorSet
from protomask.engine.backbone import Backbone
from protomask.engine.runtime import Runtime
from protomask.engine.scorer import Scorer
from protomask.errors import InputError
from protomask.guard.provenance import Provenance


def score_sets(
    detector_set: DetectorSet, provenance: Provenance, sets: dict[str, ImageSet], runtime: Runtime
) -> Scorer:
    """Compute the OOD score of every image in each of the datasets `sets`.

    `sets` maps names to datasets, as in `{"id": held_out, "svhn": svhn}`. The in-distribution
    dataset is optional, but must be named `id` and come first if it is included.

    Return a `Scorer`, whose dict `scored` holds the results by dataset name.
    """
    first_name, first = next(iter(sets.items()))
    extractor = detector_set.extractor
    backbone = Backbone(
        extractor.model,
        detector_set.transform,
        runtime,
        images=first,
        fitted=extractor,
        spec=provenance.spec,
    )
    scorer = Scorer(backbone, detector_set.detectors, keep_features=True, is_fitted=True)
    scorer.run(Sets(None, sets))

    form = provenance.input_form
    for name, rows in scorer.scored.items():
        # This call raises an error if a score is NaN.
        detector_set.by_detector(rows.scores, name)
        for shape in sorted(scorer.shapes[name]):
            check_input_shape(shape, form.shape, form.has_any_size)
    count = len(scorer.scored[first_name].scores)
    if first.groups is not None and len(first.groups) != count:
        raise InputError(f"groups= has {len(first.groups):,} entries for {count:,} images.")
    return scorer
