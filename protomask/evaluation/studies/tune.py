"""Tuning the settings of HIMPLoS as its paper does, by default with Gaussian noise as OOD data."""

from collections.abc import Sequence

from protomask.data.image_set import ImageSet
from protomask.data.outliers import Noise
from protomask.data.preprocessing.batches import required
from protomask.detectors.specs import label_of
from protomask.evaluation import tuning
from protomask.evaluation.results import to_csv
from protomask.evaluation.studies.context import Context
from protomask.files import write
from protomask.log import log
from protomask.outputs.folders import replacing
from protomask.reports.text import to_yaml

#: The files that `tune` writes.
OUTPUTS = ("validation.csv", "settings.yaml")


def tune(
    context: Context,
    known: ImageSet | None,
    novel: ImageSet,
    percentiles: Sequence[float],
    clips: Sequence[float],
) -> None:
    percentiles = [p for p in percentiles if p > 0] or percentiles
    clips = clips or [context.choose(["himplos"]).detectors["himplos"].clip]
    choice = context.choose([label_of("himplos", {"p": [*percentiles], "clip": [*clips]})])
    backbone, sets = context.backbone, context.sets
    found = tuning.tune(
        backbone, choice, sets.train, known, novel, context.seed, sets.follows_openood
    )
    if known or not isinstance(novel, Noise):
        transform = required(backbone.transform)
        found.check_apart_from(
            {n: images.fingerprints(transform) for n, images in sets.tests.items()}
        )
    if context.folder is None:
        return
    (chosen,) = ({"p": row["p"], "clip": row["clip"]} for row in found.rows if row["chosen"])
    with replacing(context.folder) as staging:
        write(staging / "validation.csv", to_csv(found.rows))
        write(staging / "settings.yaml", to_yaml({"settings": {"himplos": chosen}}))
    log(f"To use them: protomask evaluate --config {context.folder / 'settings.yaml'} ...")
