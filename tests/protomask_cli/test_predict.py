import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import protomask
from protomask.models.loading.checkpoints import load_classifier
from protomask_cli.main import main
from tests.helpers import CLASSES, ROOT, finish, replaced


@pytest.fixture(scope="module")
def guard(world, tmp_path_factory):
    path = tmp_path_factory.mktemp("guard") / "colours.guard"
    assert (
        main([*map(str, ["calibrate", *world.model, "--no-cache", "--tpr", 0.9, "--out", path])])
        == 0
    )
    return path


def test_calibrate_names_its_devices(world, cli):
    assert "Device: 1 x cpu" in cli("calibrate", *world.model, "--out", "a.guard").out


@pytest.mark.slow
def test_a_new_process_gives_the_same_verdicts(world, guard):
    folders = [world.train / "red", world.folder / "noise"]
    output = finish(ROOT / "predict.py", "--guard", guard, "--json", *folders, "--batch-size", 7)
    device, *lines = output.splitlines()
    assert device.startswith("Device: 1 x cpu")
    rows = [json.loads(line) for line in lines if line.startswith("{")]
    assert len(rows) == 47 and "of 47 images are rejected" in output
    files = [str(path) for folder in folders for path in sorted(folder.iterdir())]
    verdict = protomask.load(guard)(files)
    assert [row["path"] for row in rows] == files
    assert [row["is_ood"] for row in rows] == verdict.is_ood.tolist()
    assert [row["class"] for row in rows] == [CLASSES[label] for label in verdict.label]
    assert [row["p_value"] for row in rows] == verdict.p_value.tolist()
    np.testing.assert_allclose([row["score"] for row in rows], verdict.score, rtol=1e-5, atol=1e-5)
    assert verdict.is_ood[:30].sum() < 8 and verdict.is_ood[30:].all()


def test_table_and_csv(world, guard, cli):
    shutil.copy(next((world.folder / "noise").iterdir()), "=1+1.png")
    header, line = cli("predict", "=1+1.png", "--guard", guard).out.splitlines()
    assert header.split() == ["verdict", "class", "score", "p-value", "image"]
    (row,) = csv.DictReader(io.StringIO(cli("predict", "--csv", "=1+1.png", "--guard", guard).out))
    assert (row["path"], row["is_ood"]) == ("'=1+1.png", "True")
    assert line.split()[:2] == ["OOD", row["class"]] and float(row["p_value"]) == 1 / 46


def test_results_stream_until_a_broken_file(world, guard, cli):
    shutil.copytree(world.folder / "noise", "set")
    Path("set/009.png").write_bytes(b"broken")
    flags = ["predict", "--guard", guard, "--json", "set", "--batch-size", 4]
    printed = cli(*flags, status=2)
    assert len(printed.out.splitlines()) == 8 and "set/009.png" in printed.err
    printed = cli(*flags, "--skip-unreadable")
    assert len(printed.out.splitlines()) == 16 and "Skipped 1" in printed.err


def test_a_guard_without_weights_needs_the_very_same_ones(world, guard, cli, refusal):
    cli("calibrate", *world.model, "--no-embed", "--tpr", 0.9, "--out", "light.guard")
    flags = ["predict", world.folder / "noise", "--guard"]
    assert "only a fingerprint" in refusal(*flags, "light.guard")
    assert cli(*flags, "light.guard", "--ckpt", world.ckpt).out == cli(*flags, guard).out
    assert protomask.load("light.guard", load_classifier(world.ckpt).model).tpr == 0.9
    content = torch.load(world.ckpt)
    content["state_dict"]["fc.bias"] += 1
    torch.save(content, "other.ckpt")
    assert "other weights" in refusal(*flags, "light.guard", "--ckpt", "other.ckpt")


def test_calibration_mistakes(world, cli, refusal):
    flags = ["calibrate", *world.model, "--out", "a.guard"]
    assert "at least 59 held-out images, and has 45" in refusal(*flags, "--confidence", 0.95)
    assert "such as 0.95" in refusal(*flags, "--tpr", 95)
    assert "is not replaced" in refusal(*flags, "--out", world.ckpt)
    assert "float32" in refusal(*flags, "--precision", "bfloat16")
    for detector in ("himplos", "msp"):
        assert "also used for fitting" in refusal(
            *replaced(flags, "--id", world.train), "--detector", detector
        )


def test_prediction_mistakes(world, guard, refusal):
    assert "does not exist" in refusal("predict", "--guard", guard, "absent.png")
    assert "no readable image" in refusal("predict", "--guard", guard, ".")
    assert "is a checkpoint" in refusal("predict", "--guard", world.ckpt, world.train)
    assert "Cannot use the device" in refusal(
        "predict", "--guard", guard, world.train, "--device", "x"
    )


@pytest.mark.slow
def test_export_takes_uint8_images(world, guard, cli):
    cli("export", "--guard", guard)
    images = np.load(world.folder / "stripes.npz")["images"].transpose(0, 3, 1, 2)
    session = onnxruntime.InferenceSession("colours.onnx")
    score, is_ood = session.run(["score", "is_ood"], {"images": images})
    verdict = protomask.load(guard)(images)
    np.testing.assert_allclose(score, verdict.score, rtol=1e-4, atol=1e-5)
    assert is_ood.tolist() == verdict.is_ood.tolist()
    assert json.loads(session.get_modelmeta().custom_metadata_map["protomask"])["classes"] == [
        *CLASSES
    ]
