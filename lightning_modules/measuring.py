"""What `OODModule` and `OODCallback` share: fitting detectors under a Trainer."""

from typing import Any

import torch
from lightning import Trainer

from protomask.data.image_set import ImageSet
from protomask.engine.classes import aligned
from protomask.engine.scorer import Scorer
from protomask.jobs.setup import Setup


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
