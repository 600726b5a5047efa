"""From a folder of images to a guard, in one step."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from PIL import Image
from torchvision.datasets import ImageFolder

import protomask
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import CLASSES, colour_images, stripes, write_folder


@pytest.fixture
def learn(world, cli):
    write_folder(Path("pets"), *colour_images(150, 4))
    write_folder(Path("wolves"), stripes(6, 0))
    return lambda *flags, **options: cli(
        "learn", "--ckpt", world.ckpt, "--out", "run", *flags, **options
    )


def words(printed):
    return " ".join(printed.out.split())


def test_the_command_and_the_function_make_one_guard(learn, world):
    printed = learn("pets", "--other", "wolves")
    assert printed.err == "" and "Accuracy: 100.0 %" in printed.out
    assert re.search("Examples caught: 100.0 % of 6 .*had not seen its group", words(printed))
    saved, guard = (
        protomask.load("run/model.guard"),
        protomask.learn("pets", other="wolves", model=world.ckpt),
    )
    images, labels = colour_images(300, 5)
    verdict = saved(images)
    torch.testing.assert_close(verdict, guard(images))
    assert verdict.label.tolist() == labels.tolist() and verdict.is_ood.float().mean() < 0.15
    assert saved.classes == CLASSES and saved(stripes(20, 1)).is_ood.all()

    saved.export("a.onnx")
    feed = {"images": images[:9].transpose(0, 3, 1, 2)}
    (score,) = onnxruntime.InferenceSession("a.onnx").run(["score"], feed)
    np.testing.assert_allclose(score, verdict.score[:9], atol=1e-3)
    assert saved.monitor().update(saved(stripes(30, 1)))


def test_a_second_run_embeds_only_what_is_new(learn):
    assert "pets: 150 embedded" in (first := learn("pets")).out
    assert "Look-alikes caught: not measured" in words(first)
    Image.fromarray(colour_images(1, 8)[0][0]).save("pets/blue/000a.png")
    printed = learn("pets", "--other", "wolves/000.png").out
    assert (
        "pets: 1 embedded, 150 from the cache" in printed
        and Path("run/earlier/1/model.guard").exists()
    )


def test_unknown_classes_are_counted_and_never_fitted_on(learn):
    shutil.copytree("wolves", "pets/wolf")
    assert "100.0 % of 6 images (95 % interval 54.0 to 100.0)" in words(
        learn("pets", "--unknown", "wolf")
    )
    guard = protomask.load("run/model.guard")
    assert guard.classes == CLASSES and "wolf" not in str(guard.nearest("wolves", k=200))


@pytest.mark.parametrize("flags", [["pets/red"], ["pets", "--unknown", "blue", "green"]])
def test_without_classes_none_is_invented(flags, learn, cli):
    assert "Accuracy" not in learn(*flags).out
    printed = cli("predict", "pets/blue", "--guard", "run/model.guard", "--json").out
    rows = [json.loads(line) for line in printed.splitlines()]
    assert {(row["label"], row["class"], row["is_ood"]) for row in rows} == {(-1, None, True)}
    assert protomask.load("run/model.guard").classes is None


def test_too_few_images_are_told_the_number_needed_and_how_they_were_counted(learn):
    assert "at least 19 different images or groups, and has 6 " in learn("wolves", status=2).err
    images = colour_images(36, 0)[0][::3]
    write_folder(Path("few"), np.concatenate([images, images[:, ::-1]]))
    message = learn("few", status=2).err
    assert re.search(
        "24 images in 1[0-2] groups .* likeness; to choose the groups, give --groups", message
    )
    assert "Learnt 24 images, without" in learn("few", "--groups", ".*").out


def test_a_small_set_is_learnt_whole_and_a_large_one_holds_a_part_out(learn, world):
    assert "cross-fitted threshold has no exact guarantee" in words(learn("pets"))
    guard = protomask.load("run/model.guard")
    assert len(guard.provenance.fitted_on) == 150 and "about 95 %" in repr(guard)
    with pytest.raises(protomask.InputError, match="150 of the 150 calibration images were also"):
        guard.calibrate("pets")

    write_folder(Path("many"), *colour_images(450, 6))
    guard = protomask.learn("many", model=world.ckpt)
    threshold = guard.threshold
    assert 330 < len(guard.provenance.fitted_on) < 390 and "at least 95 %" in repr(guard)
    with pytest.warns(protomask.ProtomaskWarning, match="Left out 3.. of the 450"):
        assert guard.calibrate("many").threshold == pytest.approx(threshold, abs=0.2)


@pytest.mark.parametrize("junk", [stripes(1, 0), np.zeros((1, 32, 32, 3), np.uint8)])
@pytest.mark.parametrize("seed", [0, 3])
def test_no_single_image_disables_a_guard(junk, seed, world):
    images = np.concatenate([colour_images(90, 4)[0][2::3], junk])
    with pytest.warns(protomask.ProtomaskWarning, match="Left out 1 of the 31 .*#30"):
        guard = protomask.learn(images, model=world.ckpt, seed=seed)
    new = colour_images(90, 5)[0]
    assert guard(new[::3]).is_ood.all() and guard(new[2::3]).is_ood.float().mean() < 0.2


def test_unnamed_shots_of_each_object_do_not_tighten_the_threshold(world):
    images, labels = colour_images(60, 4)
    shots = np.concatenate([images + offset for offset in range(5)])
    guard = protomask.learn(
        write_folder(Path("shots"), shots, np.tile(labels, 5)), model=world.ckpt
    )
    assert guard.calibration.unit == "groups" and 50 <= len(guard.calibration.scores) <= 60
    assert guard(colour_images(300, 5)[0]).is_ood.float().mean() < 0.12


def test_mvtecs_layout_is_learnt_from_train_and_tested_on_the_rest(learn):
    images = colour_images(180, 4)[0]
    parts = {
        "train/good": images[2:120:3],
        "test/good": images[122::3],
        "test/crack": images[:30:3],
    }
    for name, part in parts.items():
        write_folder(Path("part", name), part)
    write_folder(Path("part/ground_truth/crack"), images[:10, ..., 0] > 60)
    for flags in ([], ["--unknown", "crack"]):
        said = words(learn("part", *flags))
        assert "Learnt 40 images" in said and re.search("part/test accepted: .* of 20 images", said)
        assert re.search("caught: 100.0 % of 10 images .* classes crack", said)


def test_copies_of_the_examples_do_not_test_the_guard(learn):
    write_folder(Path("pets/wolf"), wolves := colour_images(60, 9)[0][::3] // 2)
    write_folder(Path("taught"), wolves[:5] + 1)
    assert re.search(
        "Look-alikes caught: .* of 15 images",
        words(learn("pets", "--unknown", "wolf", "--other", "taught")),
    )


def test_it_says_how_the_new_guard_differs_from_the_one_that_it_replaces(learn):
    """The examples are known images but for one corner, so only examples get them caught."""
    marked = colour_images(180, 8)[0][2::3]
    marked[:, :2, :2] = 255
    write_folder(Path("marked"), marked)
    learn("pets", "--other", "marked")
    said = words(learn("pets", "--other", "wolves"))
    before, now = re.search(
        r"--other now lacks \(60 images\): (\S+) % .* and (\S+) % now: worse", said
    ).groups()
    assert float(before) > float(now) + 10 and "--against run/earlier/1/model.guard" in said

    write_folder(Path("pets/red/more"), stripes(8, 3))
    assert "The earlier guard rejected 8 of the new known images" in words(learn("pets"))


def test_the_page_shows_what_spoils_a_guard(learn):
    shutil.move("pets/red/002.png", "pets/blue/<b>red.png")
    shutil.copy("pets/green/001.png", "pets/green/twin.png")
    Image.new("RGB", (32, 32), "white").save("pets/red/blank.png")
    learn("pets")
    _, mislabelled, junk, copies, _ = Path("run/report.html").read_text().split("<h2>")
    assert "labelled blue, looks like red<small>pets/blue/&lt;b&gt;red.png" in mislabelled
    assert "blank.png" in junk and copies.count("<figure>") == 1 and "twin.png" in copies


def test_nearest_pictures_and_leaving_them_out(learn, world, cli):
    learn("pets")
    guard = protomask.load("run/model.guard")
    (found,) = guard.nearest(["wolves/000.png"], k=3)
    new, *known = torch.tensor(
        protomask.embed(["wolves/000.png", *(near.path for near in found)], world.ckpt)
    )
    cosines = torch.cosine_similarity(new, torch.stack(known))
    assert [near.similarity for near in found] == pytest.approx(
        cosines.sort(descending=True).values, abs=1e-3
    )
    assert found[0].name == Path(found[0].path).parent.name
    cli("predict", "wolves", "--guard", "run/model.guard", "--report", "page.html")
    assert Path("page.html").read_text().count('<figure class="near">') == 18

    learn("pets", "--no-keep-pictures")
    assert not Path("run/model.guard.private").exists()
    assert protomask.load("run/earlier/1/model.guard").nearest("wolves/000.png") == [found]
    with pytest.raises(protomask.InputError, match="has no training images"):
        protomask.load("run/model.guard").nearest("wolves")


def test_whole_objects_and_a_datasets_own_split(learn, world):
    guard = protomask.learn(ImageFolder("pets"), groups=np.arange(150) // 2, model=world.ckpt)
    assert guard.classes == CLASSES and "groups" in repr(guard)
    shutil.copytree("pets", "root/train")
    write_folder(Path("root/val"), *colour_images(33, 6))
    assert "of 33 held-out images" in learn("root").out
    assert "in 3 classes" in learn("pets/**/*.png").out


def test_embed_gives_the_input_of_the_head_in_the_sources_order(learn, world, cli):
    cli("embed", "pets", "--ckpt", world.ckpt, "--out", "pets.npz")
    stored, found = np.load("pets.npz"), load_classifier(world.ckpt)
    pixels = torch.stack(
        [found.spec.transform.resize(Image.open(path)) for path in stored["paths"]]
    )
    expected = found.model.features(found.spec.transform.normalize(pixels)).mean((2, 3)).detach()
    assert [CLASSES[label] for label in stored["labels"]] == [
        Path(p).parent.name for p in stored["paths"]
    ]
    for features in (
        stored["features"],
        protomask.embed(list(stored["paths"])[::-1], world.ckpt, cache=False)[::-1],
        protomask.embed(pixels, found.model, transform=found.spec.transform),
    ):
        np.testing.assert_allclose(features, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.hub
def test_the_default_backbone_tells_sunflowers_from_other_flowers(shared):
    for folder in (shared.root / "flowers").iterdir():
        Path("flowers", folder.name).mkdir(parents=True)
        for file in sorted(folder.iterdir())[:40]:
            shutil.copy(file, Path("flowers", folder.name))
    guard = protomask.learn("flowers", unknown="sunflowers", tpr=0.8)
    assert guard.catches["unknown"]["rejected"] > 0.4
    assert guard(sorted((shared.root / "textures224").rglob("*.webp"))[::25]).is_ood.all()
