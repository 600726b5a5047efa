import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import protomask
from protomask.data.preprocessing.transform import CIFAR
from protomask.data.sources import Sources
from protomask.detectors import PAPER
from protomask.detectors.specs import TITLES
from protomask.evaluation.report import plots
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import (
    FIXTURES,
    ROOT,
    colour_images,
    figures_in,
    finish,
    read_csv,
    replaced,
    stripes,
    write_folder,
)

ONE = ["--detectors", "himplos"]


def scores(out, detector, name):
    return np.load(Path(out, "scores", detector, f"{name}.npy"))


def loader(source):
    images = Sources().open(str(source))
    return [(images.load(CIFAR), images.labels)]


def test_a_whole_evaluation(world, cli):
    printed = cli("evaluate", *world.sets, "--out", "out").out
    for text in (
        "Recognised a protomask checkpoint",
        "Transform: ",
        "Device: 1 x cpu",
        "Scoring noise\n",
        "Settings of himplos",
        "LINe",
    ):
        assert text in printed
    rows = read_csv("out/results.csv")
    assert list(rows[0])[:4] == ["detector", "ood_set", "fpr95", "auroc"]
    names = [name for name in PAPER if name != "odin"]
    assert [(row["detector"], row["ood_set"]) for row in rows] == [
        (name, ood) for name in names for ood in ("stripes", "noise", "average")
    ]
    model = load_classifier(world.ckpt).model
    for name, (first, second, average) in zip(
        names, zip(*[iter(rows)] * 3, strict=True), strict=True
    ):
        guard = protomask.fit(model, loader(world.train), name, transform=CIFAR)
        expected = guard.score(loader(world.folder / "stripes.npz")[0][0])
        np.testing.assert_allclose(scores("out", name, "stripes"), expected, rtol=2e-3)
        both = np.r_[scores("out", name, "id"), scores("out", name, "stripes")]
        auroc = 100 * roc_auc_score([1] * 45 + [0] * 23, both)
        assert float(first["auroc"]) == pytest.approx(auroc, abs=1e-4)
        mean = (float(first["fpr95"]) + float(second["fpr95"])) / 2
        assert float(average["fpr95"]) == pytest.approx(mean, abs=1e-4)
    ((images, labels),) = loader(world.folder / "id.npz")
    accuracy = (model(CIFAR.normalize(images)).argmax(dim=1).numpy() == labels).mean()
    assert float(rows[0]["id_accuracy"]) == pytest.approx(100 * accuracy, abs=1e-3)

    events = EventAccumulator("out/tensorboard").Reload()
    assert {f"{TITLES[n]}/{s}" for n in names for s in ("ID", "stripes", "noise")} == {
        *events.Tags()["histograms"]
    }
    assert {"1 Score histograms/01 HIMPLoS", "3 ROC curves/noise"} <= {*events.Tags()["images"]}
    known, novel = (events.Histograms(f"MSP/{s}")[0].histogram_value for s in ("ID", "noise"))
    assert known.bucket_limit == novel.bucket_limit and sum(known.bucket) == 45
    events = EventAccumulator("out/tensorboard/himplos").Reload()
    assert events.Scalars("auroc/Average")[0].value == pytest.approx(float(rows[-1]["auroc"]))
    assert events.PluginTagToContent("hparams")

    cli("evaluate", "--config", "out/settings.yaml")
    assert figures_in("out/results.csv") == figures_in("out/earlier/1/results.csv")


def test_a_sets_figures_do_not_depend_on_the_rest_of_the_run(world, cli):
    def noise_rows(*flags):
        cli("evaluate", *world.model, "--bootstrap", 50, "--out", "out", *flags)
        rows = [row for row in figures_in("out/results.csv") if row["ood_set"] == "noise"]
        return sorted(rows, key=lambda row: row["detector"])

    a, b = world.folder / "stripes.npz", world.folder / "noise"
    expected = noise_rows("--ood", a, b, "--detectors", "line", "odin")
    assert noise_rows("--ood", b, "--detectors", "odin", "line", "--no-cache") == expected
    assert noise_rows("--ood", b, a, "--detectors", "line", "odin", "--batch-size", 7) == expected


def test_odin_without_its_two_parts_is_msp(world, cli):
    cli("evaluate", *world.sets, "--detectors", "msp", "odin:temperature=1,eps=0", "--out", "out")
    odin = scores("out", "odin_temperature=1,eps=0", "id")
    np.testing.assert_allclose(odin, scores("out", "msp", "id"), rtol=1e-6)


@pytest.mark.slow
def test_two_processes_score_as_one(world, cli):
    np.savez("five.npz", images=stripes(5, 0))
    np.savez("one.npz", images=stripes(1, 1))
    flags = [*world.model, "--ood", "five.npz", "one.npz", "--detectors", "himplos", "vim", "odin"]
    flags += ["--batch-size", 4, "--no-cache", "--trainer.accelerator", "cpu"]
    cli("evaluate", *flags, "--out", "one")
    finish(ROOT / "evaluate.py", *flags, "--out", "two", "--trainer.devices", 2)
    assert figures_in("two/results.csv") == figures_in("one/results.csv")
    for detector in ("himplos", "vim", "odin"):
        for name in ("id", "five", "one"):
            np.testing.assert_allclose(
                *(scores(o, detector, name) for o in ("two", "one")), rtol=1e-5
            )
    assert len(scores("two", "vim", "five")) == 5


def test_doubtful_runs_are_warned_about(world, cli, refusal):
    flags = [*world.model, *ONE, "--ood", f"same={world.folder / 'id.npz'}", "--out", "out"]
    assert "'same' overlaps the ID set: 45" in cli("evaluate", *flags).err
    assert float(read_csv("out/results.csv")[0]["auroc"]) == 50
    Path("classes.txt").write_text("green\nred\nblue\n")
    assert "another order" in refusal("evaluate", *flags, "--classes", "classes.txt")
    leaking = replaced(flags, "--id", world.train)
    assert "overlaps the training set: 90" in refusal("evaluate", *leaking)
    warnings = cli("evaluate", *flags, "--transform.std", "[99, 99, 99]").err
    assert "near chance" in warnings and "class order" in warnings and "normalisation" in warnings
    top = Path("out/report.html").read_text().partition("<h2>")[0]
    assert "near chance" in top


def test_every_missing_set_is_reported_before_the_run(world, cli, refusal):
    flags = [*world.model, *ONE, "--benchmark", "cifar10", "--out", "out"]
    write_folder(Path("data/iSUN/iSUN_patches"), stripes(4, 0))
    message = refusal("evaluate", *flags)
    assert message.count("To leave the set out") == 5
    assert "LSUN.tar.gz and save it as data/LSUN.tar.gz" in message
    assert not list(Path("cache").rglob("*.safetensors"))
    skip = ["--skip", "svhn", "lsun_crop", "lsun_resize", "textures", "places365"]
    printed = cli("evaluate", *flags, *skip, "--near-ood", world.folder / "noise").out
    isun, average, noise, near, _ = read_csv("out/results.csv")
    assert average["note"] == "over 1 of the benchmark's 6 sets" and "Average" not in printed
    assert (average["auroc"], near["auroc"]) == (isun["auroc"], noise["auroc"])
    assert isun["note"] == "4 images, where the published set has 8,925"


def test_mistakes_in_the_data_are_named(world, refusal):
    images, labels = colour_images(12, 0)
    np.savez("many.npz", images=images, labels=np.arange(12))
    np.savez("few.npz", images=images, labels=labels % 2)
    Path("empty").mkdir()
    shutil.copytree(world.folder / "noise", "broken")
    Path("broken/007.png").write_bytes(Path("broken/007.png").read_bytes()[:999])
    for flags, message in (
        (["--id", "many.npz"], "The model has 3 classes, but many.npz has 12"),
        (["--train", "few.npz"], "No training image has the class 'red'"),
        (["--ood", "empty"], "empty holds no readable images"),
        (["--ood", "broken", "--workers", 1], "broken/007.png"),
        (["--ood", "id=few.npz"], "'id' is taken"),
        (["--skip", "nosie"], "Did you mean 'noise'"),
        (["--settings.himplos.q", 1], "Unknown setting of himplos"),
        (["--transform.sise", 1], "Did you mean 'size'"),
        (["--out", "few.npz"], "Cannot write"),
    ):
        assert message in refusal("evaluate", *replaced(world.sets, *ONE, *flags))


def test_skipped_and_sampled_images_are_recorded(world, cli):
    shutil.copytree(world.folder / "noise", "set")
    Path("set/007.png").write_bytes(b"broken")
    cli(
        "evaluate",
        *world.model,
        *ONE,
        "--ood",
        "set",
        "--skip-unreadable",
        "--limit",
        20,
        "--out",
        "out",
    )
    assert json.loads(Path("out/run.json").read_text())["sets"]["set"]["skipped"] == ["007.png"]
    assert read_csv("out/results.csv")[0]["note"] == "1 unreadable skipped"
    assert (
        len(Path("out/samples/test/id.txt").read_text().split())
        == len(scores("out", "himplos", "id"))
        == 20
    )


def test_nan_scores_are_an_error_and_huge_ones_are_not(world, cli, refusal):
    Path("mine.py").write_text(
        "import protomask\n"
        "@protomask.register('scaled')\n"
        "class Scaled(protomask.Detector):\n"
        "    def __init__(self, by: float = 1e28):\n"
        "        super().__init__()\n"
        "        self.by = by\n"
        "    def forward(self, features):\n"
        "        return features.logits.amax(1) * self.by + 0 * self.by\n"
    )
    flags = [*world.sets, "--plugin", "mine.py", "--out", "out", "--detectors"]
    assert "set 'id', under scaled:by=inf, has 45 NaN" in refusal(
        "evaluate", *flags, "scaled:by=inf"
    )
    cli("evaluate", *flags, "scaled", "max_logit")
    rows = [row["auroc"] for row in read_csv("out/results.csv")]
    assert rows[:3] == rows[3:]


def test_results_are_saved_before_anything_is_plotted(world, cli, monkeypatch):
    monkeypatch.setattr(plots, "overlays", lambda results: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli("evaluate", *world.sets, *ONE, "--out", "out")
    assert len(read_csv("out/results.csv")) == 3 and len(scores("out", "himplos", "noise")) == 17


def test_a_full_disk_spares_earlier_files(world, cli, refusal, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    training = ["train", "--config", world.folder / "recipe.yaml", "--out", "out", "--resume"]
    commands = [
        ["evaluate", *world.sets, *ONE, "--out", "out"],
        ["calibrate", *world.model, "--out", "out/a.guard"],
        [*training, "--epochs", 1],
    ]
    for command in commands:
        cli(*command)
    before = {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        for command in [*commands[:2], [*training, "--epochs", 2]]:
            assert "No space left" in refusal(*command, "--seed", 1, "--limit", 30)
    assert {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()} == before
    cli(*commands[0])


@pytest.mark.parametrize("in_hardware", [True, False])
def test_emulated_bfloat16_is_warned_of(world, cli, monkeypatch, in_hardware):
    monkeypatch.setattr("protomask.engine.backbone.has_bfloat16", lambda device: in_hardware)
    printed = cli("evaluate", *world.sets, "--detectors", "msp", "--precision", "bfloat16")
    assert ("slower than float32" in printed.err) != in_hardware


def test_odd_names_and_many_sets_stay_legible(world, cli):
    names = ["猫犬", "\x1b[31mred", *map(str, range(10))]
    sets = [f"{name}={world.folder / 'stripes.npz'}" for name in names]
    printed = cli("evaluate", *world.model, *ONE, "--bootstrap", 0, "--ood", *sets)
    assert "\x1b" not in printed.out + printed.err and "猫犬" in printed.out
    assert printed.err.count("warning:") == 1 and "font lacks" in printed.err


def test_each_message_is_true(world, refusal):
    assert "is a guard" in refusal("evaluate", "--ckpt", FIXTURES / "v1.guard")
    assert "himplos alone" in refusal("study", "tune", *world.model, "--detectors", "knn")
    assert "Did you mean" not in refusal("train", "--mixup")
    assert "limit of 100,000" in refusal("evaluate", *world.sets, "--bootstrap", 10**9)
    Path("nets.py").write_text("def build(n): ...")
    assert "num_classes" in refusal("train", "--train", world.train, "--arch", "nets.py:build")
