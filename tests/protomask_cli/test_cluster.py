"""Stopping and resuming, several processes, and SLURM as its environment variables show it."""

import json
import os
import shutil
import signal
import zipapp
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_modules.classifier import ClassifierModule
from tests.helpers import FIXTURES, ROOT, colour_images, finish
from tests.protomask_cli.training_runs import curve, weights

EXACT = {"rtol": 0, "atol": 0}


def assert_same_curves(run, unbroken):
    for tag in ("train/loss", "train/accuracy", "lr"):
        assert curve(f"{run}/curves", tag) == pytest.approx(curve(f"{unbroken}/curves", tag), 1e-5)


@pytest.fixture
def flags():
    """Three epochs of four steps, of a model with dropout."""
    np.savez("set.npz", **dict(zip(("images", "labels"), colour_images(16, 0), strict=True)))
    model = ["--arch", "torchvision:squeezenet1_1", "--transform.size", 32, "--lr", 0.001]
    return ["train", "--train", "set.npz", *model, "--epochs", 3, "--batch-size", 4]


@pytest.fixture
def steps(monkeypatch):
    """The steps that have been run. `steps.then` can send a signal during one."""

    class Steps(list):
        then = {}  # noqa: RUF012

    seen, step = Steps(), ClassifierModule.training_step

    def counted(self, batch, batch_idx):
        seen.append((self.current_epoch, batch_idx))
        if len(seen) in seen.then:
            os.kill(os.getpid(), seen.then[len(seen)])
        return step(self, batch, batch_idx)

    monkeypatch.setattr(ClassifierModule, "training_step", counted)
    return seen


@pytest.fixture
def slurm(monkeypatch):
    for name, value in {"NTASKS": 1, "JOB_ID": 77, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


@pytest.mark.parametrize(
    ("stops", "more"),
    [
        ([2, 3, 4, 9], []),
        ([4, 5], ["--val", "set.npz", "--workers", 1]),
        ([1, 4], ["--trainer.accumulate_grad_batches", 2]),
    ],
)
def test_a_run_stopped_anywhere_resumes_to_an_unbroken_runs_weights(stops, more, flags, cli, steps):
    cli(*flags, *more, "--out", "straight")
    unbroken = steps.copy()
    steps.clear()
    for stop in stops:
        printed = cli(*flags, *more, "--out", "run", "--resume", "--trainer.max_steps", stop).out
        assert f"Stopped early, after step {stop}" in printed
    assert "Stopped" not in cli(*flags, *more, "--out", "run", "--resume").out
    assert steps == unbroken and len(steps) == 12
    torch.testing.assert_close(weights("run"), weights("straight"), **EXACT)
    assert_same_curves("run", "straight")


@pytest.mark.parametrize("hook", ["training_step", "validation_step"])
def test_a_signal_at_an_epochs_end_loses_no_step(hook, flags, cli, steps, monkeypatch):
    flags += ["--val", "set.npz"]
    cli(*flags, "--out", "straight")
    unbroken, step = steps.copy(), getattr(ClassifierModule, hook)
    steps.clear()

    def signalling(self, batch, batch_idx):
        loss = step(self, batch, batch_idx)
        if len(steps) % 4 == 0:
            os.kill(os.getpid(), signal.SIGTERM)
        return loss

    monkeypatch.setattr(ClassifierModule, hook, signalling)
    for status in (143, 143, 143, 0):
        cli(*flags, "--out", "run", "--resume", status=status)
    assert steps == unbroken
    torch.testing.assert_close(weights("run"), weights("straight"), **EXACT)
    assert curve("run/curves", "train/loss") == pytest.approx(
        curve("straight/curves", "train/loss")
    )


@pytest.mark.slow
def test_two_processes_carry_an_epochs_figures_over_a_stop(flags, cli):
    """Batches of five divide unevenly between them."""
    np.savez("set.npz", **dict(zip(("images", "labels"), colour_images(20, 0), strict=True)))
    more = ["--arch", "densenet", "--depth", 10, "--batch-size", 5, "--trainer.precision", 32]
    two = [ROOT / "train.py", *flags[1:], *more, "--trainer.devices", 2, "--resume"]
    finish(*two, "--out", "straight")
    for stop in (3, -1):
        finish(*two, "--out", "run", "--trainer.max_steps", stop)
    assert_same_curves("run", "straight")


def test_a_preempted_job_requeues_and_resumes_itself(flags, cli, steps, slurm, monkeypatch):
    cli(*flags, "--out", "straight")
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")
    steps.clear()
    steps.then = {3: signal.SIGUSR1, 6: signal.SIGTERM}
    cli(*flags, "--out", "run")
    assert Path("asked").read_text() == "requeue 77\n" and not Path("run/weights.ckpt").exists()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    cli(*flags, "--out", "run", status=128 + signal.SIGTERM)
    cli(*flags, "--out", "run")
    assert len(steps) == 12
    torch.testing.assert_close(weights("run"), weights("straight"), **EXACT)
    monkeypatch.setenv("SLURM_JOB_ID", "78")
    assert "Moved the earlier run" in cli(*flags, "--out", "run").out


def test_another_jobs_checkpoint_is_not_restored(world, flags, cli, steps, slurm):
    shutil.copy(FIXTURES / "v1.ckpt", "hpc_ckpt_1.ckpt")
    cli(*flags, "--out", ".")
    assert len(steps) == 12
    assert "MSP" in cli("evaluate", *world.sets, "--detectors", "msp").out


def test_tasks_that_do_not_match_the_devices_are_refused(flags, refusal, slurm, monkeypatch):
    for name in ("NTASKS", "NTASKS_PER_NODE", "NNODES"):
        monkeypatch.setenv(f"SLURM_{name}", "2")
    assert "6 processes, but 2 were started" in refusal(*flags, "--trainer.devices", 3)


@pytest.mark.slow
def test_one_slurm_task_under_windows_launcher_uses_two_devices(world, slurm):
    """As protomask.exe is, the launcher is a zip file, and its argv[0] lacks the suffix."""
    Path("launcher").mkdir()
    Path("launcher/__main__.py").write_text(
        "import sys\nfrom protomask_cli.main import main\n"
        "sys.argv[0] = sys.argv[0].removesuffix('.exe')\nsys.exit(main())\n"
    )
    zipapp.create_archive("launcher", "protomask.exe")
    flags = [*world.sets, "--detectors", "himplos", "--out", "out", "--trainer.devices", 2]
    assert "Device: 2 x cpu" in finish("protomask.exe", "evaluate", *flags)
    assert json.loads(Path("out/run.json").read_text())["device"] == "2 x cpu"


@pytest.mark.slow
def test_two_processes_fine_tune_a_timm_model_in_place(cli):
    """BatchNormAct2d, a --ckpt inside --out, and a last validation batch of one image."""
    np.savez("set.npz", **dict(zip(("images", "labels"), colour_images(13, 0), strict=True)))
    flags = ["--train", "set.npz", "--val", "set.npz", "--epochs", 1, "--batch-size", 6]
    flags += ["--lr", 0.001, "--trainer.precision", 32]
    cli("train", *flags, "--arch", "timm:test_efficientnet", "--transform.size", 64, "--out", "one")
    shutil.copytree("one", "two")
    cli("train", *flags, "--ckpt", "one/weights.ckpt", "--out", "one")
    again = ["--ckpt", "two/weights.ckpt", "--out", "two", "--trainer.devices", 2]
    finish(ROOT / "train.py", *flags, *again)
    first = weights("two/earlier/1")["conv_stem.weight"]
    assert 0 < (weights("two")["conv_stem.weight"] - first).norm() < first.norm() / 10
    assert "Resuming" in cli("train", "--config", "one/recipe.yaml", "--resume").out


def test_a_signal_saves_before_any_validation(flags, cli, steps, monkeypatch):
    monkeypatch.setattr(ClassifierModule, "validation_step", lambda *_: pytest.fail("it validated"))
    steps.then = {3: signal.SIGTERM}
    more = ["--val", "set.npz", "--workers", 1, "--trainer.min_epochs", 3, "--out", "run"]
    printed = cli(*flags, *more, status=128 + signal.SIGTERM)
    assert len(steps) == 3 and "Epoch 0" not in printed.out
    assert Path("run/last.ckpt").exists() and not Path("run/weights.ckpt").exists()


@pytest.mark.slow
def test_a_signal_to_the_second_process_alone_stops_a_model_with_an_unused_weight(flags):
    Path("nets.py").write_text("""
import os, signal, torch
class Net(torch.nn.Sequential):
    def __init__(self):
        super().__init__(torch.nn.Flatten(), torch.nn.Linear(3072, 3))
        self.unused, self.steps = torch.nn.Parameter(torch.ones(1)), 0
    def forward(self, images):
        self.steps += self.training
        if self.steps == 3 and os.environ.get("LOCAL_RANK") == "1":
            os.kill(os.getpid(), signal.SIGTERM)
        return super().forward(images)
""")
    more = ["--arch", "nets.py:Net", "--trainer.devices", 2, "--out", "run"]
    output = finish(ROOT / "train.py", *flags[1:], *more, status=128 + signal.SIGTERM)
    assert "Stopped early, after step 3" in output
    assert Path("run/last.ckpt").exists() and not Path("run/weights.ckpt").exists()
