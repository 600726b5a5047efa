"""Losses on the features, against a plain LightningModule with pytorch-ood's CenterLoss."""

import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import StochasticWeightAveraging
from pytorch_ood.loss import CenterLoss
from torch import nn

from lightning_modules import ClassifierModule, OODCallback
from protomask import InputError
from protomask.data.preprocessing.transform import CIFAR
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import ROOT
from tests.lightning_modules.plain import AS_PLAIN, Plain, assert_same, fitted, network
from tests.lightning_modules.trainers import all_of, loader, trainer


def documented_loss(width):
    """Return the manual's loss, with seeded centres."""
    blocks = (ROOT / "docs/modules.md").read_text(encoding="utf-8").split("```")
    (code,) = [block for block in blocks if "class CentreLoss" in block]
    names = {"nn": nn, "torch": torch}
    exec(code.removeprefix("python"), names)
    torch.manual_seed(2)
    return names["CentreLoss"](3, width, weight=0.1)


class Centred(Plain):
    def __init__(self, model):
        super().__init__(model, CenterLoss(3, 6))
        self.criterion.centers.params.data = documented_loss(6).centres.data

    def step(self, stage, images, labels):
        features = self.model[:-1](images)
        logits = self.model[-1](features).float()
        with torch.autocast("cpu", enabled=False):
            distances = self.criterion.distance(features.float())
        # pytorch-ood also divides by the number of classes.
        loss = F.cross_entropy(logits, labels) + 0.1 * 3 * self.criterion(distances, labels)
        self.log(f"{stage}/loss", loss, on_step=False, on_epoch=True, batch_size=len(images))
        return loss


def outcome(module, **options):
    _, figures = fitted(module, loader(24, 0, 8), loader(8, 1), **options)
    (centres,) = module.criterion.parameters()
    return [*module.model.state_dict().values()], centres, figures["val/loss"]


@pytest.mark.parametrize(("precision", "tolerance"), [("32-true", 1e-5), ("bf16-mixed", 1e-2)])
def test_the_manuals_centre_loss_trains_as_pytorch_oods(precision, tolerance):
    module = ClassifierModule(network(), loss=documented_loss(6), **AS_PLAIN)
    ood = OODCallback(loader(8, 0), loader(8, 1), {"far": loader(8, 2)}, ["odin"])
    ours = outcome(module, precision=precision, callbacks=[ood, StochasticWeightAveraging(0.1, 2)])
    theirs = outcome(
        Centred(network()), precision=precision, callbacks=[StochasticWeightAveraging(0.1, 2)]
    )
    assert_same(ours, theirs, atol=tolerance)
    assert not torch.equal(module.criterion.centres, documented_loss(6).centres)
    assert not module.model[-1]._forward_hooks


@pytest.mark.parametrize("compiled", ["by the argument", "network", "module"])
def test_a_compiled_network_gives_its_features(compiled, monkeypatch):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    class Network(nn.Sequential):  # PyTorch does not compile its own classes in place.
        def forward(self, images):
            for layer in self:
                images = layer(images)
            return images

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    model = Network(*network())
    if compiled == "network":
        model = torch.compile(model)
        with torch.no_grad():
            model.eval()(all_of(loader(8, 1))[0])  # This compiles it without the hooks.
    is_argument = compiled == "by the argument"
    module = ClassifierModule(model, loss=documented_loss(6), compile=is_argument, **AS_PLAIN)
    if compiled == "module":
        module.forward = torch.compile(module.forward)
    assert_same(outcome(module), outcome(Centred(network())))
    assert 0 < len(graphs) <= 4


@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
def test_a_function_gets_the_input_of_a_named_models_head(precision):
    differences = []

    def loss(logits, labels, *, features):
        differences.append((module.model.fc(features) - logits).abs().max())
        return features.square().mean()

    module = ClassifierModule("densenet", 3, depth=10, loss=loss, lr=0.1, weight_decay=0)
    before = copy.deepcopy(next(module.model.parameters()))
    trainer(max_steps=1, precision=precision).fit(module, loader(4, 0))
    assert differences == [0]
    assert (next(module.model.parameters()) - before).abs().max() > 2e-3


def test_the_checkpoint_holds_the_loss_and_opens_without_it(world, cli):
    def new_module():
        loss = documented_loss(1)
        loss.projection = nn.ModuleDict({"conv1": nn.Linear(2, 2)})  # Its keys end as the model's.
        return ClassifierModule("densenet", 3, depth=10, loss=loss, transform=CIFAR)

    module, fitting = new_module(), trainer(max_steps=1)
    fitting.fit(module, loader(4, 0))
    fitting.save_checkpoint("a.ckpt")
    opened = ClassifierModule.load_from_checkpoint("a.ckpt", loss=new_module().criterion)
    assert_same(opened.state_dict(), module.state_dict(), rtol=0, atol=0)
    for other in (ClassifierModule.load_from_checkpoint("a.ckpt"), load_classifier("a.ckpt")):
        assert_same(other.model.state_dict(), module.model.state_dict(), rtol=0, atol=0)
    printed = cli("evaluate", *world.sets[2:], "--ckpt", "a.ckpt", "--detectors", "msp")
    assert "AUROC" in printed.out


def test_what_cannot_give_or_take_features_is_refused():
    with pytest.raises(InputError, match=r"\(logits, labels, features\)"):
        ClassifierModule(network(), loss=lambda features, labels: features.sum())
    module = ClassifierModule(nn.Sequential(*network(), nn.Softmax(1)), loss=documented_loss(6))
    with pytest.raises(InputError, match="leave any softmax to the loss"):
        trainer(max_steps=1).fit(module, loader(4, 0))
