import numpy as np
import pytest
import torch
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
