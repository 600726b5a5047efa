from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

import protomask
from lightning_modules import ClassifierModule, OODCallback
from tests.helpers import float_batches, small_cnn
from tests.lightning_modules.trainers import loader, trainer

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
    fitting = lightning.Trainer(
        max_epochs=4,
        accelerator="cpu",
        logger=logger,
        callbacks=[*callbacks],
        enable_checkpointing=False,
    )
    fitting.fit(module := WithoutForward(), TRAIN)
    return module, fitting


def test_it_logs_what_a_guard_measures_and_leaves_training_alone():
    detectors = {"himplos": {"p": 30}, "msp": {}}
    callback = OODCallback(TRAIN, KNOWN, {"odd": NOVEL}, detectors, every_n_epochs=2, model="net")
    module, fitting = train(callback)
    guard = protomask.fit(module.net, TRAIN, p=30)
    known, novel = (torch.cat([guard.score(x) for x in s]) for s in ([x for x, _ in KNOWN], NOVEL))
    expected = protomask.ood_metrics(known, novel).auroc
    assert fitting.callback_metrics["ood/himplos/odd/auroc"].item() == pytest.approx(expected)
    events = EventAccumulator("lightning_logs", {"histograms": 0}).Reload()
    assert len(events.Scalars("ood/msp/average/fpr95")) == len(events.Histograms("ood/msp/id")) == 2
    torch.testing.assert_close(module.state_dict(), train()[0].state_dict(), rtol=0, atol=0)


def test_mistakes_are_named():
    with pytest.raises(protomask.InputError, match="Did you mean 'himplos'"):
        OODCallback(TRAIN, KNOWN, {"odd": NOVEL}, ["himplo"])
    with pytest.raises(protomask.InputError, match="no forward"):
        train(OODCallback(TRAIN, KNOWN, {"odd": NOVEL}))


class Recomputed(lightning.Callback):
    """What a guard measures at each validation, by step."""

    def __init__(self):
        self.aurocs = {}

    def on_validation_end(self, trainer, module):
        results = protomask.evaluate(module.model, TRAIN, KNOWN, {"odd": NOVEL}, detectors="energy")
        self.aurocs[trainer.global_step] = results["energy", "odd"].auroc


@pytest.mark.filterwarnings("ignore::protomask.ProtomaskWarning")
@pytest.mark.parametrize(
    ("when", "steps"),
    [
        ({}, [3, 6, 9, 12]),
        ({"check_val_every_n_epoch": 2}, [6, 12]),
        ({"val_check_interval": 2}, [2, 5, 8, 11]),
    ],
)
def test_checkpoints_and_early_stopping_follow_it(when, steps):
    watch = {"monitor": "ood/energy/odd/auroc", "mode": "max"}
    saving, recomputed = ModelCheckpoint(".", "{step}", save_top_k=-1, **watch), Recomputed()
    measuring = OODCallback(TRAIN, KNOWN, {"odd": NOVEL}, ["energy"])
    callbacks = [measuring, recomputed, saving, EarlyStopping(patience=9, **watch)]
    module = ClassifierModule(small_cnn())
    trainer(max_epochs=4, callbacks=callbacks, **when).fit(module, TRAIN, loader(8, 1))
    saved = {Path(path).name: float(auroc) for path, auroc in saving.best_k_models.items()}
    assert saved == pytest.approx({f"step={n}.ckpt": recomputed.aurocs[n] for n in steps})

    (found,) = trainer(callbacks=[measuring, recomputed]).validate(module, loader(8, 1))
    assert found[watch["monitor"]] == pytest.approx(recomputed.aurocs[0])
