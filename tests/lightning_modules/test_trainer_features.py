"""Each of Lightning's callbacks and Trainer options, against a plain LightningModule."""

from collections import defaultdict
from datetime import timedelta
from functools import partial

import pytest
import torch
from lightning import LightningDataModule
from lightning.pytorch import callbacks as lightnings
from lightning.pytorch.loggers import Logger

from lightning_modules import ClassifierModule, OODCallback
from protomask import InputError
from tests.lightning_modules.plain import AS_PLAIN, Plain, assert_same, network
from tests.lightning_modules.trainers import loader, trainer

AUROC = "ood/msp/average/auroc"


class Data(LightningDataModule):
    batch_size = 8

    def train_dataloader(self):
        return loader(30, 0, self.batch_size, shuffle=True)

    def val_dataloader(self):
        return loader(12, 1, 8)


class Curves(Logger):
    """Keeps each scalar with its step."""

    name, version = "curves", 0

    def __init__(self):
        super().__init__()
        self.points = defaultdict(list)

    def log_metrics(self, metrics, step=None):
        for name, value in metrics.items():
            self.points[name].append((step, float(value)))

    def log_hyperparams(self, params):
        pass


class Unfreezing(lightnings.BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.model[1])

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.model[1], optimizer)


class Writing(lightnings.BasePredictionWriter):
    def write_on_batch_end(self, trainer, module, prediction, *rest):
        trainer.logger.log_metrics({"prediction": prediction.sum()}, 0)


def halve_gradients(trainer, module, optimizer):
    for parameter in module.parameters():
        parameter.grad /= 2


def case(callback=None, *, refused=None, backbone=False, module=None, **options):
    """Describe a run. `callback` makes the callback, and `options` are the Trainer's."""
    return callback, options, module or {}, backbone, refused


def made(name, *arguments, **keywords):
    return partial(getattr(lightnings, name), *arguments, **keywords)


#: A key starts with the name of the callback or of the Trainer's option.
CASES = {
    "BackboneFinetuning": case(made("BackboneFinetuning", 1), backbone=True),
    "BackboneFinetuning without a backbone": case(
        made("BackboneFinetuning", 1), refused="property called backbone"
    ),
    "BaseFinetuning": case(Unfreezing),
    "BasePredictionWriter": case(Writing),
    "BatchSizeFinder": case(made("BatchSizeFinder", steps_per_trial=1, init_val=4, max_trials=1)),
    "Callback": case(made("Callback")),
    "Checkpoint": case(made("Checkpoint")),
    "DeviceStatsMonitor": case(made("DeviceStatsMonitor", cpu_stats=False)),
    "EarlyStopping": case(made("EarlyStopping", "val/loss", min_delta=9, patience=1)),
    "EarlyStopping on the training loss": case(
        made("EarlyStopping", "train/loss", 9, 1, check_on_train_epoch_end=True)
    ),
    "EarlyStopping within an epoch": case(
        made("EarlyStopping", "val/loss", min_delta=9, patience=2), val_check_interval=2
    ),
    "EMAWeightAveraging": case(made("EMAWeightAveraging", decay=0.7)),
    "GradientAccumulationScheduler": case(made("GradientAccumulationScheduler", {0: 3, 2: 1})),
    "LambdaCallback": case(made("LambdaCallback", on_before_optimizer_step=halve_gradients)),
    "LearningRateFinder": case(
        made("LearningRateFinder", 1e-3, 0.1, 16, "linear", None), max_epochs=4
    ),
    "LearningRateMonitor": case(made("LearningRateMonitor", log_momentum=True)),
    "ModelCheckpoint": case(made("ModelCheckpoint", monitor="val/loss")),
    "ModelCheckpoint by steps on an OOD figure": case(
        made("ModelCheckpoint", monitor=AUROC, every_n_train_steps=3),
        refused="saves between validations",
    ),
    "ModelPruning": case(made("ModelPruning", "l1_unstructured", amount=0.2)),
    "ModelSummary": case(made("ModelSummary", -1)),
    "OnExceptionCheckpoint": case(made("OnExceptionCheckpoint", ".")),
    "ProgressBar": case(made("ProgressBar"), enable_progress_bar=True),
    "RichModelSummary": case(made("RichModelSummary")),
    "RichProgressBar": case(made("RichProgressBar"), enable_progress_bar=True),
    "SpikeDetection": case(made("SpikeDetection", window=2, warmup=2, atol=9)),
    "StochasticWeightAveraging": case(made("StochasticWeightAveraging", 0.01, 2, 2)),
    "StochasticWeightAveraging with frozen BatchNorm": case(
        made("StochasticWeightAveraging", 0.01),
        module={"freeze_batch_norm": True},
        refused="erases BatchNorm's statistics",
    ),
    "ThroughputMonitor": case(made("ThroughputMonitor", lambda batch: len(batch[0]))),
    "Timer": case(made("Timer", timedelta(microseconds=1))),
    "TQDMProgressBar": case(made("TQDMProgressBar"), enable_progress_bar=True),
    "WeightAveraging": case(made("WeightAveraging")),
    "precision 64-true": case(precision="64-true"),
    "precision bf16-mixed": case(precision="bf16-mixed"),
    "precision bf16-true": case(precision="bf16-true"),
    "precision 16-mixed": case(precision="16-mixed"),
    "precision 16-true": case(precision="16-true"),
    "accumulate_grad_batches": case(accumulate_grad_batches=3),
    "accumulate_grad_batches with max_steps": case(accumulate_grad_batches=2, max_steps=3),
    "gradient_clip_val": case(gradient_clip_val=0.1),
    "gradient_clip_algorithm": case(gradient_clip_val=0.01, gradient_clip_algorithm="value"),
    "val_check_interval as a share": case(val_check_interval=0.5),
    "val_check_interval across epochs": case(val_check_interval=5, check_val_every_n_epoch=None),
    "check_val_every_n_epoch": case(check_val_every_n_epoch=2),
    "limit_train_batches": case(limit_train_batches=2, limit_val_batches=1),
    "overfit_batches": case(overfit_batches=2),
}


def run(module, callback, options, has_backbone, *more_callbacks):
    """Return the final weights, and the curves."""
    if has_backbone:
        module.backbone = module.model[1]
    callbacks = [*([callback()] if callback else []), *more_callbacks]
    saves = any(isinstance(each, lightnings.Checkpoint) for each in callbacks)
    defaults = {"max_epochs": 3, "log_every_n_steps": 1, "enable_checkpointing": saves}
    fitting = trainer(callbacks=callbacks, logger=Curves(), **defaults | options)
    torch.manual_seed(1)
    fitting.fit(module, datamodule=Data())
    if callback is Writing:
        fitting.predict(module, loader(12, 1))
    return module.model.state_dict(), fitting.logger.points


@pytest.mark.parametrize("name", sorted({*CASES, *lightnings.__all__}))
def test_the_result_is_that_of_a_plain_module_or_the_cause_is_named(name):
    assert name in CASES, f"Lightning exports {name}, which needs a case here."
    callback, options, arguments, has_backbone, refused = CASES[name]
    ood = OODCallback(loader(12, 0), loader(12, 1), {"far": loader(12, 2)}, ["msp", "knn:k=1"])
    module = ClassifierModule(network(), **AS_PLAIN | arguments)
    if refused:
        with pytest.raises(InputError, match=refused):
            run(module, callback, options, has_backbone, ood)
        return

    weights, curves = run(module, callback, options, has_backbone, ood)
    plain_weights, plain_curves = run(Plain(network()), callback, options, has_backbone)
    if name == "LearningRateFinder":
        assert module.hparams.lr != AS_PLAIN["lr"]
    precision = options.get("precision", "")
    tolerance = 1e-12 if precision == "64-true" else 1e-6
    assert_same(weights, plain_weights, rtol=0, atol=tolerance)

    # Lightning adds up the plain module's figures in the weights' own precision.
    tolerance = 2e-2 if precision.endswith("16-true") else 1e-5
    assert "train/loss" in plain_curves
    for curve in plain_curves.keys() - {"epoch"}:
        if not curve.endswith(("time", "_per_sec")):
            assert_same({curve: curves[curve]}, {curve: plain_curves[curve]}, atol=tolerance)
    validated_steps = [step for step, _ in curves["val/loss"]]
    assert [step for step, value in curves[AUROC] if 0 <= value <= 1] == validated_steps
