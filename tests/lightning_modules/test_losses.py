import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from pytorch_ood import loss as theirs

from datamodules import ImageDataModule
from lightning_modules import ClassifierModule
from protomask import InputError
from tests.helpers import small_cnn, stripes, write_folder
from tests.lightning_modules.trainers import loader, trainer

LOGITS = 8 * torch.randn(12, 3, generator=torch.Generator().manual_seed(0))
LABELS = torch.tensor([0, 1, 2, 0, -1, -1, -1, -1, -1, -1, -1, -1])


def ours(loss, logits=LOGITS, labels=LABELS):
    return ClassifierModule(small_cnn(), loss=loss).criterion(logits, labels)


def test_each_loss_is_pytorch_oods():
    known = LOGITS[:4], LABELS[:4]
    torch.testing.assert_close(ours("logitnorm", *known), theirs.LogitNorm(t=0.04)(*known))
    torch.testing.assert_close(ours("logitnorm:temperature=1", *known), theirs.LogitNorm()(*known))
    torch.testing.assert_close(
        ours("energy_margin"), theirs.EnergyRegularizedLoss()(LOGITS, LABELS)
    )
    torch.testing.assert_close(
        ours("energy_margin:weight=2,m_in=-3,m_out=1"),
        theirs.EnergyRegularizedLoss(2, -3, 1)(LOGITS, LABELS),
    )
    # It takes one mean over all rows, where the paper takes one over each kind.
    rows = theirs.OutlierExposureLoss(reduction="none")(LOGITS, LABELS)
    torch.testing.assert_close(ours("outlier_exposure"), rows[:4].mean() + rows[4:].mean())
    torch.testing.assert_close(ours("outlier_exposure", *known), ours("cross_entropy", *known))


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        ("logit_norm", "logitnorm"),
        ("logitnorm:t=1", "temperature"),
        ("logitnorm:temperature=x", "number"),
    ],
)
def test_a_slip_in_a_loss_is_named(loss, message):
    with pytest.raises(InputError, match=message):
        ClassifierModule(small_cnn(), loss=loss)


def test_accuracy_leaves_the_outliers_out():
    accuracy = ClassifierModule(small_cnn()).configure_metrics()["accuracy"]
    assert accuracy(LOGITS, LABELS) == (LOGITS[:4].argmax(dim=1) == LABELS[:4]).float().mean()


@pytest.mark.parametrize(
    ("name", "kind", "rate"),
    [("nesterov", "SGD", 0.1), ("adam", "Adam", 1e-3), ("adamw", "AdamW", 1e-3)],
)
def test_named_optimisers(name, kind, rate):
    run = trainer(max_steps=1)
    run.fit(ClassifierModule(small_cnn(), optimizer=name, scheduler="constant"), loader(16, 0))
    (optimizer,) = run.optimizers
    assert (type(optimizer).__name__, optimizer.param_groups[0]["lr"]) == (kind, rate)
    assert optimizer.defaults.get("nesterov", True)


def test_batches_end_with_varied_parts_of_the_outliers(world):
    large = [np.asarray(Image.fromarray(image).resize((90, 70))) for image in stripes(1, 5)]
    folder = write_folder(world.folder.parent / "large", large)
    data = ImageDataModule(world.train, outliers=folder, batch_size=10, outlier_batch_size=20)
    images, labels = next(iter(data.train_dataloader()))
    assert (labels[:10] >= 0).all() and labels[10:].tolist() == [-1] * 20
    assert len(images[10:, :, 8:24, 8:24].unique(dim=0)) == 20
    assert torch.equal(images, next(iter(data.train_dataloader()))[0])
    with pytest.raises(InputError, match="takes no outliers"):
        trainer(max_steps=1).fit(ClassifierModule(small_cnn()), data)


OUTLIER_LOSSES = ["outlier_exposure", "energy_margin"]
WEIGHTS = [1.0, 5.0, 0.5]


def weighted(loss, logits=LOGITS, labels=LABELS, weights=WEIGHTS):
    return ClassifierModule(small_cnn(), loss=loss, class_weights=weights).criterion(logits, labels)


def naive_weighted_mean(logits, labels):
    losses = -logits.log_softmax(dim=1)[range(len(labels)), labels]
    weights = torch.tensor(WEIGHTS)[labels]
    return (weights * losses).sum() / weights.sum()


def test_class_weights_give_a_weighted_mean_under_every_loss():
    logits, labels = LOGITS[:4], LABELS[:4]
    expected = naive_weighted_mean(logits, labels)
    torch.testing.assert_close(weighted("cross_entropy", logits, labels), expected)
    torch.testing.assert_close(
        weighted("logitnorm", logits, labels),
        naive_weighted_mean(F.normalize(logits) / 0.04, labels),
    )
    torch.testing.assert_close(
        weighted("cross_entropy:label_smoothing=0.2", logits, labels),
        F.cross_entropy(logits, labels, torch.tensor(WEIGHTS), label_smoothing=0.2),
    )
    for loss in OUTLIER_LOSSES:
        penalty = ours(loss) - F.cross_entropy(logits, labels)
        torch.testing.assert_close(weighted(loss), expected + penalty)


def test_a_batch_without_any_weight_has_no_loss():
    assert weighted("cross_entropy", LOGITS[:1], LABELS[:1], weights=[0, 1, 1]) == 0


@pytest.mark.parametrize("weights", [[], [0, 0, 0], [1, -1, 1], [1, float("nan"), 1]])
def test_impossible_class_weights_are_refused(weights):
    with pytest.raises(InputError, match="class_weights must be"):
        ClassifierModule(small_cnn(), class_weights=weights)


def test_class_weights_that_a_function_would_ignore_are_refused():
    smoothed = torch.nn.CrossEntropyLoss(label_smoothing=0.1)
    module = ClassifierModule(small_cnn(), loss=smoothed, class_weights=WEIGHTS)
    with pytest.raises(InputError, match="only by the named losses"):
        trainer(max_steps=1).fit(module, loader(8, 0))


def batches_of(*kinds):
    """Return a loader with a batch of ID images or of outliers for each of the `kinds`."""
    images, labels = next(iter(loader(8, 0)))
    outliers = torch.full_like(labels, -1)
    batches = [(images, outliers if kind == "outliers" else labels) for kind in kinds]
    return torch.utils.data.DataLoader(batches, batch_size=None)


@pytest.mark.parametrize("loss", OUTLIER_LOSSES)
@pytest.mark.parametrize("length", [{"max_epochs": 9}, {"max_steps": 2}])
def test_a_loader_without_outliers_is_refused(loss, length):
    fitting = trainer(**length)
    with pytest.raises(InputError, match="no training batch has held one"):
        fitting.fit(ClassifierModule(small_cnn(), loss=loss), batches_of("id", "id", "id"))
    assert fitting.global_step <= 3


@pytest.mark.parametrize("loss", OUTLIER_LOSSES)
@pytest.mark.parametrize("kinds", [["id", "outliers", "id"], ["outliers"]])
def test_batches_of_one_kind_train_with_finite_figures(loss, kinds):
    fitting = trainer(max_epochs=2, log_every_n_steps=1)
    module = ClassifierModule(small_cnn(), loss=loss, lr=1e-4, class_weights=WEIGHTS)
    fitting.fit(module, batches_of(*kinds), batches_of("outliers"))
    assert {"train/loss", "train/accuracy", "val/loss"} <= fitting.callback_metrics.keys()
    assert all(figure.isfinite() for figure in fitting.callback_metrics.values())
    assert all(parameter.isfinite().all() for parameter in module.parameters())


def test_outliers_alone_have_only_their_own_term():
    logits, labels = LOGITS[4:], LABELS[4:]
    to_uniform = -logits.log_softmax(dim=1).mean()
    torch.testing.assert_close(ours("outlier_exposure", logits, labels), 0.5 * to_uniform)
    too_low = (-7 + logits.logsumexp(dim=1)).relu().square().mean()
    torch.testing.assert_close(ours("energy_margin", logits, labels), 0.1 * too_low)
