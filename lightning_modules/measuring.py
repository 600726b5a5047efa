"""Fit OOD detectors under a Trainer, for both `OODModule` and `OODCallback`."""

from typing import Any

import torch
from lightning import Trainer

from protomask.data.image_set import ImageSet
from protomask.engine.classes import aligned
from protomask.engine.scorer import Scorer
from protomask.jobs.setup import Setup


@torch.inference_mode(False)  # The ODIN detector needs gradients through these tensors.
@torch.no_grad()
def fitted_scorer(setup: Setup, detectors: Any, images: ImageSet, trainer: Trainer) -> Scorer:
    """Fit the OOD detectors on the training images, and return a `Scorer` that runs them.

    `setup` supplies the model and the training images. The fitting is divided among the Trainer's
    processes.

    `images` can be any dataset that suits the model, such as a test set, and is never fitted on. It
    reveals the model's input shape when no detector needs the training images to be opened.
    """
    choice = setup.choose(detectors)
    train = setup.selection.train() if choice.needs_training_images else None
    backbone = setup.start(train or images, train)
    scorer = Scorer(backbone, choice.detectors, choice.optional)
    scorer.share_work(trainer.global_rank, trainer.world_size)
    backbone.expect(train)
    scorer.fit(aligned(backbone, train))
    return scorer
