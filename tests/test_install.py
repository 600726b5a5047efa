"""The product as a user installs it, away from the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest

from tests.helpers import ROOT, read_csv

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_demo_and_predict_beside_a_users_own_datamodules(source, tmp_path):
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("This is not a git checkout.")
    # A new environment that borrows this one's dependencies, but not its link to the checkout.
    venv.create(environment := tmp_path / "environment")
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", *offline, ROOT)
        (target,) = tmp_path.glob("*.whl")
    run(environment / "bin/python", "-m", "pip", "install", *offline, "--ignore-installed", target)
    assert (packages / "protomask").is_dir() and not (packages / "evaluate.py").exists()

    Path("project/datamodules").mkdir(parents=True)
    Path("project/datamodules/__init__.py").write_text("raise RuntimeError('the wrong package')")
    there = {"cwd": "project", "env": os.environ | {"PYTHONPATH": "."}}
    protomask = environment / "bin/protomask"
    printed = run(protomask, "demo", "--epochs", 2, **there)
    assert "tensorboard --logdir" in printed and len(printed.splitlines()) <= 24
    assert float(read_csv("project/runs/demo/evaluation/results.csv")[0]["id_accuracy"]) > 70
    predict = [protomask, "predict", "--json", "runs/demo/data/examples"]
    lines = run(*predict, "--guard", "runs/demo/digits.guard", **there).splitlines()
    assert len(lines) == 6 and json.loads(lines[0])["class"].isdigit()
    shipped = run(*predict, **there).splitlines()
    assert len(shipped) == 6 and not json.loads(shipped[0])["class"].isdigit()
    assert 0 < json.loads(shipped[0])["p_value"] <= 1
    assert "depth: 100" in run(
        protomask, "train", "--config", "cifar10_densenet", "--print-config", **there
    )


@pytest.mark.hub
def test_the_declared_floors_install_and_run(tmp_path):
    """PyTorch and torchvision are borrowed, as another copy of them takes gigabytes."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [
        *project["dependencies"],
        *(
            line
            for name in ("onnx", "fast", "parquet", "serve", "timm", "transformers")
            for line in extras[name]
        ),
    ]
    floors = {line.partition(",")[0].replace(">=", "==") for line in wanted}
    floors = [pin for pin in floors if not pin.startswith(("torch==", "torchvision=="))]
    venv.create(environment := tmp_path / "environment")
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = environment / "bin/python"
    run(python, "-m", "pip", "install", "--no-compile", *floors)
    chosen = "one_guard or whole_evaluation or random_networks or every_route or parquet"
    chosen += " or pipelines or test_serve or test_text"
    own_plugins = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}  # not the borrowed ones
    flags = ["-q", "-k", chosen, "-p", "no:cacheprovider", "--basetemp", tmp_path / "inner"]
    assert " passed" in run(python, "-m", "pytest", *flags, cwd=ROOT, env=own_plugins)
