"""Each command gives what its library function gives: scores, verdicts and warnings."""

import json
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from PIL import Image
from sklearn.datasets import load_sample_images

import protomask
from protomask.engine.runtime import Runtime
from protomask.jobs.choices import Comparison, DataChoice, ModelChoice, StudyChoice
from protomask.jobs.study import study
from tests.helpers import colour_images, figures_in, write_folder


@contextmanager
def same_warnings_as(printed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", protomask.ProtomaskWarning)
        yield
    raised = {str(w.message) for w in caught if w.category is protomask.ProtomaskWarning}
    assert raised == set(re.findall("warning: (.*)", printed.err))


def test_evaluate(world, cli):
    known = world.folder / "id.npz"
    flags = ["--train", world.train, "--id", known, "--ood", f"same={known}"]
    printed = cli("evaluate", "--ckpt", world.ckpt, *flags, "--out", "command")
    assert "overlaps the ID set" in printed.err
    with same_warnings_as(printed):
        results = protomask.evaluate(world.ckpt, world.train, known, {"same": known})
    assert len(results.scores) == 9
    for name, by_set in results.scores.items():
        np.testing.assert_allclose(by_set["same"], np.load(f"command/scores/{name}/same.npy"))


def test_calibrate_and_predict(world, cli):
    np.savez("mixed.npz", images=np.r_[colour_images(90, 0)[0][:9], colour_images(90, 5)[0]])
    flags = ["--train", world.train, "--id", "mixed.npz", "--per-class"]
    printed = cli("calibrate", "--ckpt", world.ckpt, *flags, "--out", "a.guard")
    assert "also used for fitting" in printed.err
    with same_warnings_as(printed):
        guard = protomask.fit(world.ckpt, world.train, "consensus")
        guard.calibrate("mixed.npz", per_class=True)
    assert guard.thresholds == pytest.approx(protomask.load("a.guard").thresholds, rel=1e-4)

    Path("broken.png").write_bytes(b"broken")
    paths = [world.folder / "noise", "broken.png", world.train / "red"]
    printed = cli("predict", *paths, "--guard", "a.guard", "--json", "--skip-unreadable")
    with same_warnings_as(printed):
        rows = list(protomask.load("a.guard").predict(paths, skip_unreadable=True))
    assert [list(json.loads(line).values()) for line in printed.out.splitlines()] == [
        list(row) for row in rows
    ]


def test_a_study(world, cli):
    sets = {"train": world.train, "id": world.folder / "id.npz", "ood": [world.folder / "noise"]}
    printed = cli("study", "ablation", *world.model, "--ood", *sets["ood"], "--out", "command")
    with same_warnings_as(printed):
        data, comparison = (
            DataChoice(train=sets["train"], id=sets["id"]),
            Comparison(ood=sets["ood"]),
        )
        study(
            StudyChoice(["ablation"]),
            ModelChoice(world.ckpt),
            data,
            comparison,
            Runtime(),
            "python",
        )
    assert figures_in("python/ablation/results.csv") == figures_in("command/ablation/results.csv")


def test_a_message_names_the_argument_as_its_caller_wrote_it(world, refusal):
    assert "with --train." in refusal("calibrate", "--ckpt", world.ckpt, "--id", world.train)
    with pytest.raises(protomask.InputError, match="with loader="):
        protomask.fit(world.ckpt)


def test_every_route_crops_a_photograph_once(world, cli):
    random = np.random.default_rng(0)
    parts = [
        photograph[top : top + 150, left : left + 210]
        for photograph in load_sample_images().images
        for top, left in random.integers(270, size=(15, 2))
    ]
    files = sorted(write_folder(Path("photographs"), parts).iterdir())
    cropping = {"size": 32, "shorter_side": 40}
    guard = protomask.fit(world.ckpt, np.stack(parts)[:, ::-1], "energy", transform=cropping)
    guard.calibrate("photographs", tpr=0.5).save("a.guard", weights=True)
    guard.export("a.onnx", resize=True)

    expected = guard(files).score.numpy()
    assert guard.threshold == pytest.approx(np.sort(expected)[14], rel=1e-4)
    printed = cli("predict", "photographs", "--guard", "a.guard", "--json").out.splitlines()
    session = onnxruntime.InferenceSession("a.onnx")
    for scores in (
        [json.loads(line)["score"] for line in printed],
        [row.score for row in guard.predict([Image.open(file) for file in files])],
        [row.score for row in guard.predict(np.stack(parts).transpose(0, 3, 1, 2))],
        [session.run(["score"], {"image": part.copy()})[0].item() for part in parts],
    ):
        np.testing.assert_allclose(scores, expected, rtol=2e-3)
