"""The Trainer's arguments from flags and files."""

import copy
import inspect
import re
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.plugins import TorchSyncBatchNorm
from timm.layers import BatchNormAct2d

from lightning_modules.trainer.building import _SyncBatchNorm
from protomask_cli.parsing.options import KNOWN_SETTINGS
from tests.helpers import read_csv
from tests.protomask_cli.training_runs import TINY


@pytest.fixture
def train(world):
    sets = ["--train", world.train, "--val", world.folder / "id.npz", "--limit", 12]
    return ["train", *sets, *TINY, "--batch-size", 4, "--epochs", 3, "--out", "run"]


def steps():
    return torch.load("run/last.ckpt", weights_only=True)["global_step"]


def test_the_known_settings_are_lightnings(refusal):
    assert set(KNOWN_SETTINGS) <= set(inspect.signature(Trainer).parameters)
    assert "'xyzzy'" in refusal("evaluate", "--trainer.xyzzy", 1)


@pytest.mark.parametrize(
    ("flags", "folder"),
    [
        ("--trainer.logger CSVLogger", "run"),
        ("--trainer.logger CSVLogger --trainer.logger.save_dir logs", "logs"),
        (
            "--trainer.logger.class_path lightning.pytorch.loggers.CSVLogger "
            "--trainer.logger.init_args.save_dir logs",
            "logs",
        ),
    ],
)
def test_a_logger_by_name(flags, folder, train, cli):
    cli(*train, *flags.split())
    rows = read_csv(f"{folder}/lightning_logs/version_0/metrics.csv")
    assert len([row for row in rows if row["val/accuracy"]]) == 3


def test_callbacks_from_a_file_and_from_flags_keep_their_state(train, cli):
    Path("a.yaml").write_text("""
trainer:
  max_steps: "4"
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {dirpath: all, save_top_k: -1, every_n_train_steps: 2}
""")
    more = ["--trainer.callbacks+=EarlyStopping", "--trainer.callbacks.monitor", "val/loss"]
    more += ["--trainer.callbacks.min_delta", 100, "--trainer.callbacks.patience", 1]
    cli(*train, "--config", "a.yaml", *more)
    assert steps() == 4 and len(list(Path("all").iterdir())) == 2
    cli("train", "--config", "run/recipe.yaml", "--resume", "--trainer.max_steps", -1)
    assert steps() == 6  # it remembers the first epoch, and stops after the second


@pytest.mark.parametrize(
    "flags",
    [
        "--trainer.logger false",
        "--trainer.barebones true",
        "--trainer.enable_checkpointing false --trainer.max_steps 2",
        "--trainer.fast_dev_run true",
        "--trainer.overfit_batches 1",
        "--trainer.profiler simple",
        "--trainer.profiler SimpleProfiler --trainer.strategy auto",
        "--trainer.plugins LightningEnvironment --trainer.use_distributed_sampler true",
        "--trainer.callbacks [TQDMProgressBar,LearningRateMonitor]",
        "--trainer.val_check_interval 2 --trainer.num_sanity_val_steps 1",
        "--trainer.limit_train_batches 0.7 --trainer.reload_dataloaders_every_n_epochs 1",
        "--trainer.max_time 00:00:00:30 --trainer.gradient_clip_val 1",
    ],
)
def test_other_arguments_leave_a_trained_model(flags, train, cli):
    cli(*train, *flags.split())
    state = torch.load("run/weights.ckpt", weights_only=True)["state_dict"]
    assert state["features.norm.num_batches_tracked"] > 0


def test_each_resume_has_its_own_time_and_max_steps_beats_min_epochs(train, cli):
    for expected in (1, 2):
        cli(*train, "--resume", "--trainer.max_time", "{microseconds: 1}")
        assert steps() == expected
    cli(*train, "--resume", "--trainer.max_steps", 4, "--trainer.min_epochs", 3)
    assert steps() == 4


def test_evaluate_logs_its_figures_to_a_logger(world, cli):
    cli("evaluate", *world.sets, "--trainer.logger", "CSVLogger", "--out", "out")
    (logged,) = read_csv("out/lightning_logs/version_0/metrics.csv")
    for row in read_csv("out/results.csv"):
        found = float(logged[f"{row['detector']}/{row['ood_set']}/auroc"])
        assert 100 * found == pytest.approx(float(row["auroc"]), abs=1e-3)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("logger: {class_path: trap.Logger}", "only Lightning's own"),
        ("callbacks: [trap.Callback]", "only Lightning's own"),
        ("callbacks: [lightning.trap.Callbak]", "Did you mean"),
        ("profiler: trap.build", "Lightning refuses"),
        ("max_time: {class_path: trap.build}", "max.time"),
        ("logger: CSVLoger", "Did you mean 'CSVLogger'"),
        ("logger: {class_path: CSVLogger, init_args: {colour: red}}", "colour"),
        ("callbacks: EarlyStopping", "monitor"),
        ("callbacks: 3", "callbacks"),
        (
            "callbacks: {class_path: LambdaCallback, init_args: {on_train_start: trap.build}}",
            "LambdaCallback",
        ),
        ("log_every_n_steps: often", "takes a whole number"),
        ("sync_batchnorm: true", "needs CUDA"),
    ],
)
def test_a_wrong_setting_is_one_message_and_runs_no_code(
    setting, message, train, refusal, monkeypatch
):
    Path("trap.py").write_text("open('sprung', 'w')")
    monkeypatch.syspath_prepend(".")
    Path("a.yaml").write_text(f"trainer:\n  {setting}")
    assert re.search(message, refusal(*train, "--config", "a.yaml"))
    assert not Path("sprung").exists()


def test_synchronised_batch_norm_keeps_timms_activation():
    model, images = torch.nn.Sequential(BatchNormAct2d(3)).eval(), torch.randn(2, 3, 4, 4)
    expected = model(images)
    assert TorchSyncBatchNorm().apply(copy.deepcopy(model))(images).min() < 0
    synced = _SyncBatchNorm().revert(_SyncBatchNorm().apply(model)).eval()
    assert isinstance(synced[0], torch.nn.SyncBatchNorm) and torch.equal(synced(images), expected)
