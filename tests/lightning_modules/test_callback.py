import lightning
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

import protomask
from lightning_modules import OODCallback
from tests.helpers import float_batches, small_cnn

TRAIN = DataLoader(TensorDataset(*float_batches(48, 0, size=48)[0]), 16, shuffle=True)
KNOWN, NOVEL = float_batches(30, 1), [images.flip(1) * 2 for images, _ in float_batches(20, 2)]


class WithoutForward(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = small_cnn().train()

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def train(*callbacks):
    logger = TensorBoardLogger(".", version="")
    trainer = lightning.Trainer(
        max_epochs=4,
        accelerator="cpu",
        logger=logger,
        callbacks=[*callbacks],
        enable_checkpointing=False,
    )
    trainer.fit(module := WithoutForward(), TRAIN)
    return module, trainer


def test_it_logs_what_a_guard_measures_and_leaves_training_alone():
    detectors = {"himplos": {"p": 30}, "msp": {}}
    callback = OODCallback(TRAIN, KNOWN, {"odd": NOVEL}, detectors, every_n_epochs=2, model="net")
    module, trainer = train(callback)
    guard = protomask.fit(module.net, TRAIN, p=30)
    known, novel = (torch.cat([guard.score(x) for x in s]) for s in ([x for x, _ in KNOWN], NOVEL))
    expected = protomask.ood_metrics(known, novel).auroc
    assert trainer.callback_metrics["ood/himplos/odd/auroc"].item() == pytest.approx(expected)
    events = EventAccumulator("lightning_logs", {"histograms": 0}).Reload()
    assert len(events.Scalars("ood/msp/average/fpr95")) == len(events.Histograms("ood/msp/id")) == 2
    torch.testing.assert_close(module.state_dict(), train()[0].state_dict(), rtol=0, atol=0)


def test_mistakes_are_named():
    with pytest.raises(protomask.InputError, match="Did you mean 'himplos'"):
        OODCallback(TRAIN, KNOWN, {"odd": NOVEL}, ["himplo"])
    with pytest.raises(protomask.InputError, match="no forward"):
        train(OODCallback(TRAIN, KNOWN, {"odd": NOVEL}))
