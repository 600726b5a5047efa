"""Several loaders, soft labels and a loader of outliers, against a plain LightningModule."""

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EMAWeightAveraging
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, default_collate
from torchmetrics import Accuracy
from torchvision.transforms import v2

from lightning_modules import ClassifierModule, OODCallback
from protomask import InputError
from tests.lightning_modules.plain import AS_PLAIN, Plain, assert_same, fitted, network
from tests.lightning_modules.trainers import all_of, loader, trainer

OUTLIERS = all_of(loader(12, 5))[0]


@pytest.mark.parametrize("as_dict", [False, True])
def test_each_validation_and_test_loader_has_its_own_figures(as_dict):
    loaders = [loader(10, 1, 4), loader(7, 2, 4), loader(5, 3)]
    if as_dict:
        loaders = dict(zip("abc", loaders, strict=True))

    def figures(module):
        before = trainer().validate(module, loaders, verbose=False)
        during = fitted(module, loader(16, 0, 8), loaders, callbacks=[EMAWeightAveraging()])
        return before, during, trainer().test(module, loaders, verbose=False)

    ours = figures(ClassifierModule(network(), **AS_PLAIN))
    assert_same(ours, figures(Plain(network())))
    assert "test/loss/dataloader_idx_2" in ours[2][2]


def test_ood_figures_keep_their_names_beside_two_loaders():
    callback = OODCallback(loader(8, 0), loader(8, 1), {"far": loader(8, 2)}, ["msp"])
    validation = [loader(4, 1), loader(4, 2)]
    _, figures = fitted(ClassifierModule(network()), loader(8, 0), validation, callbacks=[callback])
    assert {"ood/msp/far/auroc", "val/loss/dataloader_idx_1"} <= figures.keys()


def mixed(mixer):
    mix = mixer(num_classes=3)
    return loader(24, 0, 8, collate_fn=lambda items: mix(*default_collate(items)))


@pytest.mark.parametrize("mixer", [v2.MixUp, v2.CutMix])
@pytest.mark.parametrize("name", ["cross_entropy", "logitnorm:temperature=0.5"])
@pytest.mark.parametrize("weights", [None, [1.0, 3.0, 0.5]])
def test_soft_labels_train(mixer, name, weights):
    def loss(logits, labels):
        if name != "cross_entropy":
            logits = F.normalize(logits) / 0.5
        return F.cross_entropy(logits, labels, weights and torch.tensor(weights))

    module = ClassifierModule(network(), loss=name, class_weights=weights, **AS_PLAIN)
    loaders = mixed(mixer), loader(8, 1)
    assert_same(fitted(module, *loaders), fitted(Plain(network(), loss), *loaders))


@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
def test_a_users_metric_gets_the_largest_class_of_a_soft_label(precision):
    class Mine(ClassifierModule):
        def configure_metrics(self):
            theirs = Accuracy("multiclass", num_classes=3, average="micro")
            return super().configure_metrics() | {"theirs": theirs}

    _, figures = fitted(Mine(network()), mixed(v2.MixUp), precision=precision)
    assert figures["train/theirs"] == pytest.approx(figures["train/accuracy"])


class Exposed(Plain):
    """Trains on two loaders, with the formulas of the two papers."""

    def training_step(self, batch, batch_idx):
        images, labels = batch["id"]
        logits = self(torch.cat([images, batch["ood"]]))
        known, unknown = logits[: len(images)], logits[len(images) :]
        if self.criterion == "outlier_exposure":
            penalty = -0.5 * unknown.log_softmax(dim=1).mean()
        else:
            too_high = (25 - known.logsumexp(dim=1)).relu().square().mean()
            too_low = (unknown.logsumexp(dim=1) - 7).relu().square().mean()
            penalty = 0.1 * (too_high + too_low)
        loss = F.cross_entropy(known, labels) + penalty
        classes = labels.argmax(dim=1) if labels.ndim == 2 else labels
        accuracy = (known.argmax(dim=1) == classes).float().mean()
        figures = {"train/loss": loss, "train/accuracy": accuracy}
        self.log_dict(figures, on_step=False, on_epoch=True, batch_size=1)
        return loss


@pytest.mark.parametrize("loss", ["outlier_exposure", "energy_margin"])
@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize(
    "outliers",
    [OUTLIERS, [(image, 87) for image in OUTLIERS], [{"image": image} for image in OUTLIERS]],
    ids=["bare", "labelled", "dicts"],
)
def test_a_loader_of_outliers_trains(loss, is_mixed, outliers):
    known = mixed(v2.MixUp) if is_mixed else loader(24, 0, 8)
    module = ClassifierModule(network(), loss=loss, **AS_PLAIN)
    ours = fitted(module, {"id": known, "ood": DataLoader(outliers, 6)})
    theirs = fitted(Exposed(network(), loss), {"id": known, "ood": DataLoader(OUTLIERS, 6)})
    assert_same(ours, theirs)


@pytest.mark.parametrize(
    ("batch_size", "expected"), [(12, [(4, 12), (4, 0)]), (4, [(4, 4), (4, 4), (0, 4)])]
)
def test_a_function_gets_the_label_minus_one_until_each_loader_runs_out(batch_size, expected):
    counts = []

    def loss(logits, labels):
        counts.append((int((labels >= 0).sum()), int((labels == -1).sum())))
        return logits.square().mean()

    loaders = {"id": loader(8, 0, 4), "ood": DataLoader(OUTLIERS, batch_size)}
    fitted(ClassifierModule(network(), loss=loss), CombinedLoader(loaders, "max_size"))
    assert counts == 2 * expected


@pytest.mark.parametrize(
    ("loss", "loaders", "message"),
    [
        ("cross_entropy", {"id": loader(8, 0), "ood": loader(8, 1)}, "takes no outliers"),
        ("energy_margin", {"id": loader(8, 0), "ood": loader(8, 1, side=4)}, r"\(3, 4, 4\)"),
        ("energy_margin", {"id": loader(8, 0), "ood": DataLoader(OUTLIERS.byte())}, "uint8"),
        ("energy_margin", {"in": loader(8, 0), "out": loader(8, 1)}, "are named in, out"),
        ("energy_margin", [loader(8, 0), loader(8, 1)], "which holds the outliers"),
        ("energy_margin", [loader(8, 0), DataLoader(OUTLIERS, 8)], "which holds the outliers"),
        ("cross_entropy", DataLoader(OUTLIERS, 4), "has no labels"),
    ],
)
def test_loaders_that_cannot_train_are_refused(loss, loaders, message):
    with pytest.raises(InputError, match=message):
        fitted(ClassifierModule(network(), loss=loss), loaders)
