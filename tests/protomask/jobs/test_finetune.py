from functools import partial

import torch

from protomask.data.sources import Sources
from protomask.engine.backbone import Backbone
from protomask.jobs.finetune import finetune
from protomask.log import printing
from protomask.models.loading.checkpoints import load_classifier


def test_a_backbone_that_training_improves_is_kept(world):
    trained, blind = load_classifier(world.ckpt), load_classifier(world.ckpt).model
    with torch.no_grad():  # it sees only grey, and the classes are colours
        stem = blind.features.stem.weight
        stem.copy_(stem.mean(dim=1, keepdim=True))

    def train(images):
        blind.load_state_dict(trained.model.state_dict())

    said = []
    with printing(said.append):
        backbone = partial(Backbone, blind, trained.spec.transform, trained.spec)
        finetune(backbone, Sources().open(str(world.train)), 0, train)
    assert said[-1].startswith("Kept the fine-tuned backbone: 100.0 %")
    torch.testing.assert_close(blind.state_dict(), trained.model.state_dict(), rtol=0, atol=0)
