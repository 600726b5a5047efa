"""What `OODModule` and `OODCallback` share: fitting under a Trainer, and logging the figures."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from protomask.data.image_set import ImageSet
from protomask.engine.classes import aligned
from protomask.engine.scorer import Scorer
from protomask.evaluation.report import events, plots
from protomask.evaluation.results import Results
from protomask.files import safe_name
from protomask.jobs.setup import Setup
from protomask.reports.plots import drawn

#: The figures that are logged for each detector and OOD set.
FIGURES = ("auroc", "fpr95")


@torch.inference_mode(False)  # ODIN differentiates through what is made here
@torch.no_grad()
def fitted_scorer(setup: Setup, detectors: Any, images: ImageSet, trainer: Trainer) -> Scorer:
    """Fit the detectors, with the work shared among the Trainer's processes.

    Where no detector needs a training set, the `images` show the model's input.
    """
    choice = setup.choose(detectors)
    train = setup.selection.train() if choice.needs_training_images else None
    backbone = setup.start(train or images, train)
    scorer = Scorer(backbone, choice.detectors, choice.optional)
    scorer.share_work(trainer.global_rank, trainer.world_size)
    backbone.expect(train)
    scorer.fit(aligned(backbone, train))
    return scorer


def tag_of(detector: str, ood_set: str, figure: str, prefix: str = "") -> str:
    """Return the name under which a figure is logged."""
    return f"{prefix}{detector}/{safe_name(ood_set)}/{figure}"


def log_results(
    module: LightningModule, results: Results, names: Mapping[str, str], prefix: str = ""
) -> None:
    """Log `DETECTOR/SET/auroc` and `.../fpr95`, as fractions, under the detectors' `names`."""
    for row in results.rows:
        for key in FIGURES:
            tag = tag_of(names[row["detector"]], row["ood_set"], key, prefix)
            module.log(tag, row[key] / 100, sync_dist=True)
    for logger in module.loggers:
        if isinstance(logger, TensorBoardLogger) and module.trainer.is_global_zero:
            writer, step = logger.experiment, module.global_step
            events.add_histograms(writer, results, step, prefix)
            events.add_plots(writer, f"{prefix}overlay", drawn(plots.overlays(results)), step)
