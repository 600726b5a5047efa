from functools import partial

import torch

from protomask.data.sources import Sources
from protomask.data.splits.holding_out import hold_out
from protomask.engine.backbone import Backbone
from protomask.engine.runtime import Runtime
from protomask.jobs import finetune
from protomask.log import printing
from protomask.models.loading.checkpoints import load_classifier


def test_a_backbone_that_training_improves_is_kept(world):
    trained, blind = load_classifier(world.ckpt), load_classifier(world.ckpt).model
    with torch.no_grad():  # it sees only grey, and the classes are colours
        stem = blind.features.stem.weight
        stem.copy_(stem.mean(dim=1, keepdim=True))

    backbone = partial(Backbone, blind, trained.spec.transform, Runtime(), spec=trained.spec)
    images = Sources().open(str(world.train))
    fitting, validation = finetune.split_for_validation(images, 0, hold_out)
    finetune.fit_new_head(backbone(), fitting, 0)
    baseline = finetune.measure_baseline(backbone(), validation)
    blind.load_state_dict(trained.model.state_dict())  # This stands in for the training.

    said = []
    with printing(said.append):
        finetune.keep_the_better(backbone, baseline, images, 0)
    assert said[-1].startswith("Kept the fine-tuned backbone: 100.0 %")
    torch.testing.assert_close(blind.state_dict(), trained.model.state_dict(), rtol=0, atol=0)
