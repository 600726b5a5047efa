"""`train --augment`, and how it resumes."""

from pathlib import Path

import pytest
import torch

from protomask.reports.text import to_yaml
from tests.protomask_cli.training_runs import TINY, weights


@pytest.fixture
def train(world):
    return ["train", "--train", world.train, "--limit", 12, *TINY, "--batch-size", 4, "--epochs", 2]


def test_a_policy_is_recorded_and_resumes_exactly_within_an_epoch(train, cli, refusal):
    cli(*train, "--out", "plain")
    cli(*train, "--augment", "randaugment", "--out", "whole")
    cli(*train, "--augment", "randaugment", "--out", "cut", "--trainer.max_steps", 4)
    assert "--augment randaugment" in refusal(*train, "--out", "cut", "--resume")
    cli("train", "--config", "cut/recipe.yaml", "--resume", "--trainer.max_steps", -1)

    torch.testing.assert_close(weights("cut"), weights("whole"), rtol=0, atol=0)
    plain = weights("plain")
    assert not all(torch.equal(plain[name], value) for name, value in weights("whole").items())
    assert torch.load("whole/weights.ckpt")["protomask"]["recipe"]["augment"] == "randaugment"


def test_a_recipe_without_augment_is_one_of_the_default(train, cli, refusal, monkeypatch):
    def without_augment(values):
        return to_yaml({name: value for name, value in values.items() if name != "augment"})

    monkeypatch.setattr("lightning_modules.training.record.to_yaml", without_augment)
    cli(*train, "--out", "run", "--trainer.max_steps", 4)
    cli(*train, "--out", "run", "--resume")
    assert torch.load("run/last.ckpt")["global_step"] == 6

    assert "augment:" not in Path("run/recipe.yaml").read_text()
    message = refusal(*train, "--out", "run", "--resume", "--augment", "trivial_augment")
    assert "no step would use the changed --augment" in message
