"""What a command does on machines that are not here."""

from pathlib import Path

import pytest
import torch

from lightning_modules.training import run_trainer
from protomask.engine.backbone import Backbone
from tests.helpers import ROOT, finish
from tests.protomask_cli.training_runs import TINY


@pytest.mark.parametrize("command", ["embed", "learn"])
def test_a_job_names_its_device_and_takes_a_batch_size(command, world, cli, refusal, monkeypatch):
    def full_above_eight(self, kind, images, extract=Backbone._extract):
        if len(images) > 8:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
        return extract(self, kind, images)

    monkeypatch.setattr(Backbone, "_extract", full_above_eight)
    flags = [command, world.train, "--ckpt", world.ckpt, "--device", "cpu"]
    assert "smaller --batch-size" in refusal(*flags)
    assert "Device: 1 x cpu" in cli(*flags, "--batch-size", 8).out


def test_training_takes_one_device_unless_told(world, cli, monkeypatch):
    seen, make = [], run_trainer.make_trainer

    def noting_defaults(given, defaults, **options):
        seen.append(defaults)
        return make(given, defaults, **options)

    monkeypatch.setattr(run_trainer, "make_trainer", noting_defaults)
    cli("train", "--train", world.train, *TINY, "--epochs", 1, "--limit", 8)
    assert seen[0]["devices"] == 1


def test_slurm_tasks_that_each_see_one_gpu_are_told_of_gres(world, refusal, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "2")
    monkeypatch.setenv("SLURM_NTASKS_PER_NODE", "2")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for devices in (1, 2):
        flags = ["--trainer.accelerator", "cuda", "--trainer.devices", devices]
        assert "--gres" in refusal("evaluate", *world.sets, *flags)


@pytest.mark.slow
def test_the_papers_table_in_small(shared):
    flags = ["--small", "true", "--recipes", "[cifar10_resnet18]", "--data_root", shared.root]
    command = ROOT / "benchmarks/paper.py", *flags, "--skip", "[lsun_crop, lsun_resize]"
    assert "Epoch 0" in finish(*command)
    table = Path("runs/paper/small/table.md").read_text()
    (published,) = (line for line in table.splitlines() if "HIMPLoS, paper" in line)
    assert "22.30 / 96.26" in published and "36.69 / 93.10" in published
    assert table.count(", ours") == 10 and "shortened" in table
    assert (
        "Device" not in finish(*command) and Path("runs/paper/small/table.md").read_text() == table
    )
