"""The documentation's Python runs, and its tables follow the code."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import yaml
from lightning import Trainer
from PIL import Image

import datamodules
import lightning_modules
import protomask
from lightning_modules.trainer.settings import trainer_arguments
from protomask.detectors.base import DETECTORS
from protomask_cli.main import COMMANDS
from tests.helpers import ROOT, colour_images, finish, read_csv, small_cnn, stripes, write_folder
from tests.protomask.guard.test_guard import IMAGES, calibrated

PAGES = sorted(
    page
    for folder in (".", "checkpoints", "docs", "examples")
    for page in (ROOT / folder).glob("*.md")
)


def python_in(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def commands_in(text):
    """Each as the arguments of `protomask`."""
    for block in re.findall(r"```(?:sh|console)\n(.*?)```", text, re.S):
        for line in block.replace("\\\n", " ").splitlines():
            found = re.match(r"(?:\$ )?(?:protomask (\w+)|python (\w+)\.py)(.*)", line)
            if found:
                yield [found[1] or found[2], *shlex.split(found[3], comments=True)]


def follow(page, cli):
    """Run a tutorial's blocks in order, and give the names that its Python has made."""
    names = {}
    for block in re.findall(r"```.*?```", (ROOT / page).read_text(encoding="utf-8"), re.S):
        if block.startswith("```python"):
            exec(block.strip("`").removeprefix("python"), names)
        for command in commands_in(block):
            if command[0] != "serve":  # That would never return.
                cli(*command)
    return names


def test_every_flag_in_the_manual_exists(cli):
    commands = [command for page in PAGES for command in commands_in(page.read_text("utf-8"))]
    flags = {name: set(re.findall(r"--[\w-]+", cli(name, "--help").out)) for name in COMMANDS}
    for name, *words in commands:
        used = {word.partition(".")[0] for word in words if word.startswith("--")}
        assert used <= flags[name], (name, words)
    in_prose = {
        flag for page in PAGES for flag in re.findall(r"`(--[\w-]+)", page.read_text("utf-8"))
    }
    assert len(commands) > 30 and in_prose - set.union(*flags.values()) <= {"--version", "--signal"}


@pytest.mark.slow
def test_the_tutorial_on_the_benchmark(cli):
    follow("examples/benchmark.md", cli)
    assert float(read_csv("evaluation/results.csv")[0]["id_accuracy"]) > 85
    assert len(read_csv("study/ablation/results.csv")) == 12


@pytest.mark.slow
def test_the_tutorial_on_a_new_detector(cli):
    results = follow("examples/new_detector.md", cli)["results"]
    assert results["tethered", "near"].auroc >= results["energy", "near"].auroc
    assert len(read_csv("paper/validation.csv")) == 7 and "Ours" in str(results)


@pytest.mark.slow
def test_the_tutorial_with_a_plain_trainer(shared, cli, monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that it is unset again
    Path("data").symlink_to(shared.root)
    figures = follow("examples/lightning.md", cli)["figures"]
    rows = read_csv("runs/cifar10/results.csv")
    assert figures["id/accuracy"] > 0.3 and len(rows) == 9
    for row in rows:
        logged = figures[f"{row['detector']}/{row['ood_set']}/auroc"]
        assert 100 * logged == pytest.approx(float(row["auroc"]), abs=0.01)


@pytest.mark.slow
@pytest.mark.hub
def test_the_tutorial_on_ones_own_pictures(cli):
    check = follow("examples/your_images.md", cli)["check"]
    assert check["caught", "nines"].value > 0.5 and check.verdict == "better"


@pytest.mark.slow
@pytest.mark.hub
def test_the_tutorial_on_defects(cli):
    names = follow("examples/good_parts.md", cli)
    assert names["guard"]("new").is_ood.tolist() == [True, False, True, True]
    assert abs(names["row"].worst_x - 175) < 15 and abs(names["row"].worst_y - 250) < 15
    assert names["guard"]("bad").is_ood.all() and not names["guard"]("more_good").is_ood.any()


def test_the_readme_example(world):
    """The world stands in for what the demo writes."""
    data = write_folder(Path("runs/demo/data/examples"), stripes(4, 0)).parent
    shutil.copytree(world.folder, "runs/demo/training")
    np.savez(data / "train.npz", images=colour_images(90, 0)[0], labels=colour_images(90, 0)[1])
    shutil.copy(world.folder / "id.npz", data / "held_out.npz")
    exec("".join(python_in("README.md")), names := {})
    assert names["verdict"].is_ood.all() and protomask.load("digits.guard").detector == "consensus"


def test_one_version_stands_everywhere(cli):
    assert cli("--version").out == f"{protomask.__version__}\n"
    assert f"version: {protomask.__version__}" in (ROOT / "CITATION.cff").read_text()
    assert f"## {protomask.__version__}" in (ROOT / "CHANGELOG.md").read_text()


@pytest.mark.slow
def test_the_tutorial_on_ones_own_model_and_the_guide_that_continues_it(cli):
    names = follow("examples/your_model.md", cli)
    assert names["results"]["consensus", "average"].auroc > 0.9
    verdict, guard = names["verdict"], names["guard"]
    assert guard(names["new_images"]).is_ood.tolist() == verdict.is_ood.tolist()
    assert (
        verdict.is_ood.float().mean() < 0.15
        and guard(names["strangers"]).is_ood.float().mean() > 0.5
    )
    for code in python_in("docs/guards.md"):
        exec(code, names)
    assert names["is_ood"].tolist() == names["guard"](names["new_images"]).is_ood.tolist()
    for code in python_in("docs/modules.md"):
        exec(code, names)
    assert names["figures"]["id/accuracy"] > 0.8 and names["best"].best_model_score > 0


def test_the_manuals_trainer_settings():
    (recipe,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/settings.md").read_text(), re.S)
    trainer = Trainer(**trainer_arguments(yaml.safe_load(recipe)["trainer"], Path("out")))
    assert trainer.early_stopping_callback.patience == 5 and trainer.logger.save_dir == "out"


def test_a_detector_of_ones_own_works_everywhere(world, cli, refusal):
    Path("mine.py").write_text("\n".join(python_in("docs/detectors.md")))
    plugin = ["--plugin", "mine.py"]
    cli("evaluate", *world.sets, *plugin, "--detectors", "mirror_agreement", "--out", "mirror")
    cli("evaluate", *world.sets, *plugin, "--detectors", "nearest_mean:power=1", "--out", "run")
    assert float(read_csv("run/results.csv")[-1]["auroc"]) > 90
    cli("study", "ablation", *world.sets, *plugin, "--detectors", "nearest_mean", "--out", "study")
    assert read_csv("study/ablation/results.csv")[-1]["detector"] == "nearest_mean"
    cli("calibrate", *world.model, *plugin, "--detector", "nearest_mean", "--out", "a.guard")
    guard = calibrated(small_cnn(), "nearest_mean")
    guard.export("a.onnx")
    (score,) = onnxruntime.InferenceSession("a.onnx").run(["score"], {"images": IMAGES.numpy()})
    np.testing.assert_allclose(score, guard.score(IMAGES), rtol=1e-4, atol=1e-5)
    del DETECTORS["nearest_mean"]
    assert "--plugin" in refusal("predict", "--guard", "a.guard", world.folder / "noise")
    assert "OOD" in cli("predict", world.folder / "noise", "--guard", "a.guard", *plugin).out


def test_every_detector_and_public_name_is_documented():
    detectors = (ROOT / "docs/detectors.md").read_text("utf-8")
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in DETECTORS if f"| `{name}` |" not in detectors] == []
    for name in protomask.__all__:
        assert getattr(protomask, name).__name__ == name and f"::: protomask.{name}\n" in reference
    for package in (lightning_modules, datamodules):
        assert all(f"::: {package.__name__}.{name}\n" in reference for name in package.__all__)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
        for file, anchor in links:
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append((page.name, file, anchor))
    assert broken == []


@pytest.mark.slow
def test_the_onnx_example_needs_no_pytorch(world, cli):
    cli("calibrate", *world.model, "--out", "pets.guard")
    cli("export", "--guard", "pets.guard", "--resize")
    Image.open(next((world.train / "red").iterdir())).resize((50, 70), 0).save("photo.jpg")
    _, code = re.findall(r"```py\n(.*?)```", (ROOT / "docs/guards.md").read_text("utf-8"), re.S)
    output = finish("-c", f"import sys\nsys.modules['torch'] = None\n{code}")
    assert output.split()[0] == "red"

    deep = stripes(30, 0)[..., 0].astype(np.uint16) * 4
    Path("deep").mkdir()
    for number, image in enumerate(deep):
        Image.fromarray(image).save(f"deep/{number}.png")
    guard = protomask.learn("deep", model=world.ckpt, transform={"white_level": 1023}, tpr=0.9)
    guard.export("pets.onnx", resize=True)
    exec(code.replace("photo.jpg", "deep/0.png"), names := {})
    assert names["score"][0] == pytest.approx(guard("deep/0.png").score.item(), abs=0.02)
