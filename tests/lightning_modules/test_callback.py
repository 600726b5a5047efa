import copy
import math
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

import protomask
from lightning_modules import ClassifierModule, OODCallback
from lightning_modules.averaging import take_averaged_weights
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


WATCH = {"monitor": "ood/energy/odd/auroc", "mode": "max"}


class EpochAveraging(WeightAveraging):
    def should_update(self, step_idx=None, epoch_idx=None):
        return epoch_idx is not None


def energy_auroc(state_dict):
    """Return the AUROC of a checkpoint's weights, by counting the pairs in the right order."""
    module = ClassifierModule(small_cnn()).eval()
    module.load_state_dict(state_dict)
    known = module(torch.cat([images for images, _ in KNOWN])).logsumexp(dim=1)
    novel = module(torch.cat(NOVEL)).logsumexp(dim=1)
    return (known[:, None] > novel).float().mean().item()


def measuring(**options):
    return OODCallback(TRAIN, KNOWN, {"odd": NOVEL}, ["energy"], **options)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("averaging", "validates"),
    [
        (EMAWeightAveraging(decay=0.9), True),
        (EMAWeightAveraging(decay=0.9), False),
        (WeightAveraging(), True),
        (EpochAveraging(), False),
        (StochasticWeightAveraging(0.05, swa_epoch_start=1), True),
    ],
)
def test_each_checkpoint_is_credited_with_its_averaged_weights(averaging, validates, order):
    def fit(*callbacks):
        module = ClassifierModule(small_cnn(), scheduler="constant")
        fitting = trainer(max_epochs=3, callbacks=list(callbacks))
        fitting.fit(module, TRAIN, loader(8, 1) if validates else None)
        return module, fitting

    saving = ModelCheckpoint(".", "{epoch}", save_top_k=-1, **WATCH)
    module, fitting = fit(*[copy.deepcopy(averaging), measuring()][::order], saving)
    assert len(saving.best_k_models) >= 3  # StochasticWeightAveraging adds an epoch.
    for path, auroc in saving.best_k_models.items():
        assert auroc.item() == pytest.approx(energy_auroc(torch.load(path)["state_dict"]))
    final = energy_auroc(module.state_dict())
    assert fitting.callback_metrics[WATCH["monitor"]].item() == pytest.approx(final)

    unmeasured, _ = fit(copy.deepcopy(averaging))
    torch.testing.assert_close(module.state_dict(), unmeasured.state_dict(), rtol=0, atol=0)


def test_validate_measures_a_checkpoints_averaged_weights():
    saving = ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    fitting = trainer(max_epochs=2, callbacks=[EMAWeightAveraging(decay=0.9), measuring(), saving])
    module = ClassifierModule(small_cnn())
    fitting.fit(module, TRAIN, loader(8, 1))
    stored = torch.load("epoch=1.ckpt")
    averaged, raw = energy_auroc(stored["state_dict"]), energy_auroc(stored["current_model_state"])
    assert abs(averaged - raw) > 0.01
    (found,) = fitting.validate(module, loader(8, 1), ckpt_path="epoch=1.ckpt", verbose=False)
    assert found[WATCH["monitor"]] == pytest.approx(averaged)


@pytest.mark.parametrize("epoch", [0, 1])
@pytest.mark.parametrize("broken", ["model.0.weight", "model.1.running_mean"])
def test_weights_that_are_not_finite_get_no_earlier_figure(epoch, broken):
    class Breaking(lightning.Callback):
        def on_validation_start(self, trainer, module):
            if trainer.current_epoch == epoch and not trainer.sanity_checking:
                module.state_dict()[broken].fill_(math.nan)

    saving = ModelCheckpoint(".", "{epoch}", save_top_k=-1, **WATCH)
    stopping = EarlyStopping(patience=9, **WATCH)
    fitting = trainer(max_epochs=4, callbacks=[Breaking(), measuring(), saving, stopping])
    with pytest.warns(protomask.ProtomaskWarning, match="not finite"):
        fitting.fit(ClassifierModule(small_cnn()), TRAIN, loader(8, 1))
    assert saving.best_k_models[str(Path(f"epoch={epoch}.ckpt").resolve())] == -math.inf
    assert stopping.stopped_epoch == epoch and fitting.current_epoch == epoch + 1
    figures = [x for name, x in fitting.callback_metrics.items() if name.startswith("ood/")]
    assert len(figures) == 4 and all(figure.isnan() for figure in figures)


@pytest.mark.parametrize(
    ("every", "monitor", "message"),
    [
        (2, ModelCheckpoint(".", **WATCH), "does not measure"),
        (2, EarlyStopping(**WATCH), "does not measure"),
        (1, ModelCheckpoint(".", every_n_train_steps=2, **WATCH), "between validations"),
    ],
)
def test_a_monitor_that_would_read_a_stale_figure_is_refused(every, monitor, message):
    fitting = trainer(max_epochs=2, callbacks=[measuring(every_n_epochs=every), monitor])
    with pytest.raises(protomask.InputError, match=message):
        fitting.fit(ClassifierModule(small_cnn()), TRAIN, loader(8, 1))


def test_a_monitor_may_skip_the_epochs_that_are_not_measured():
    saving = ModelCheckpoint(".", "{epoch}", every_n_epochs=2, **WATCH)
    fitting = trainer(max_epochs=2, callbacks=[measuring(every_n_epochs=2), saving])
    fitting.fit(module := ClassifierModule(small_cnn()), TRAIN, loader(8, 1))
    assert saving.best_model_score.item() == pytest.approx(energy_auroc(module.state_dict()))


def test_a_finished_run_that_is_resumed_can_take_its_stochastic_average():
    def fit(path=None):
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(192, 3))
        averaging = StochasticWeightAveraging(0.05, swa_epoch_start=1)
        fitting = trainer(max_epochs=3, callbacks=[averaging, ModelCheckpoint(".", "{epoch}")])
        fitting.fit(module := ClassifierModule(network), TRAIN, ckpt_path=path)
        return fitting, module

    _, finished = fit()
    fitting, resumed = fit("epoch=2.ckpt")
    take_averaged_weights(fitting, resumed)
    torch.testing.assert_close(resumed.state_dict(), finished.state_dict(), rtol=0, atol=0)


def test_stochastic_averaging_may_not_erase_frozen_statistics():
    fitting = trainer(max_epochs=2, callbacks=[StochasticWeightAveraging(0.05)])
    with pytest.raises(protomask.InputError, match="frozen BatchNorm"):
        fitting.fit(ClassifierModule(small_cnn(), freeze_batch_norm=True), TRAIN)
