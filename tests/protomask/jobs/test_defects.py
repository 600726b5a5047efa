"""A guard for small defects, learnt from good parts alone."""

import base64
import io
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import timm
import torch
import torchvision
from PIL import Image
from scipy.spatial.distance import cdist
from sklearn.metrics import average_precision_score, roc_auc_score

import protomask
from protomask.data.preprocessing.batches import as_batch
from protomask.detectors import registry
from protomask.detectors.methods import patches
from protomask.engine import embedding
from protomask.models.extraction.patches import find_blocks, on_grid
from protomask.models.passes import probe_images
from tests.helpers import FIXTURES, ROOT, parts, read_csv, stripes, write_folder

MODEL = FIXTURES / "v1.ckpt"
GOOD, (BAD, MASKS) = parts(20, 1)[0], parts(8, 2, flawed=True)


def learn(images, **options):
    return protomask.learn(images, **{"model": MODEL, "defects": True, "resolution": 32} | options)


def has_outline(file):
    """Nothing else in these images is blue."""
    red, _, blue = np.asarray(Image.open(file), int).transpose(2, 0, 1)
    return (blue - red > 100).any()


def images_in(page):
    found = re.findall(r'<figure[^>]*><img src="data:[^,]*,([^"]*)', Path(page).read_text())
    return [io.BytesIO(base64.b64decode(each)) for each in found]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    learn(write_folder(folder / "good", parts(24, 0)[0]), out=folder)
    return folder


@pytest.fixture(scope="module")
def guard(run):
    return protomask.load(run / "model.guard")


def test_the_map_is_the_formulas(monkeypatch):
    monkeypatch.setattr(patches, "_DIRECTIONS", 3)
    random = np.random.default_rng(0)
    train, new = (random.normal(size=(n, 20, 2, 6)) * np.arange(1, 7) for n in (9, 1))
    expected = 0
    for block in range(2):
        rows = train[:, :, block].reshape(-1, 6)
        _, singular, directions = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
        variances = singular**2 / len(rows)
        whitening = directions.T / np.sqrt(variances + variances.mean())
        whitening /= np.sqrt(((rows - rows.mean(axis=0)) @ whitening).var(axis=0).sum())
        known, asked = ((x - rows.mean(axis=0)) @ whitening for x in (rows, new[0, :, block]))
        expected += cdist(asked, known * [1, 1, 1, 0, 0, 0]).min(axis=1) / 2
    detector = registry.create("patches")
    detector.fit_patches(list(torch.tensor(train).float()), 0)
    found = detector.maps(torch.tensor(new).float().view(1, 4, 5, 2, 6))
    np.testing.assert_allclose(found.flatten(), expected - expected.min() / 5, rtol=1e-4)


def test_it_finds_the_flaws_and_shows_where_they_are(guard):
    assert (
        guard.transform.shape == (3, 22, 46)
        and guard.calibration.cross_fitted
        and guard.tpr == 0.95
    )
    assert guard(BAD).is_ood.all() and guard(GOOD).is_ood.float().mean() < 0.25
    assert guard(stripes(5, 0)).is_ood.all()
    maps = np.stack(list(guard.heatmaps(BAD)))
    assert maps.shape == MASKS.shape and roc_auc_score(MASKS.ravel(), maps.ravel()) > 0.97
    np.testing.assert_allclose(maps.max(axis=(1, 2)), -guard(BAD).score, rtol=1e-4)


def test_a_map_has_the_upright_images_size_in_any_form(guard):
    (exif := Image.Exif())[0x0112] = 6
    Image.fromarray(np.rot90(BAD[0])).save("turned.png", exif=exif)
    (expected,) = guard.heatmaps(BAD[0])
    forms = ["turned.png", ".", Image.open("turned.png"), [Path("turned.png").read_bytes()]]
    for form in [*forms, torch.tensor(BAD[:1]), torch.tensor(BAD[0]).permute(2, 0, 1)]:
        (found,) = guard.heatmaps(form)
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    loader = torch.utils.data.DataLoader(
        torch.utils.data.TensorDataset(as_batch(BAD, guard.transform)), 3
    )
    assert [each.shape for each in guard.heatmaps(loader)] == [(22, 46)] * 8


def test_exactly_the_rejected_images_have_an_outline(run, cli, refusal):
    write_folder(Path("new/a"), BAD[:4]), write_folder(Path("new/b"), GOOD[:6])
    flags = ["predict", "--guard", run / "model.guard", "new", "--heatmaps", "maps"]
    cli(*flags)
    Path("rows.csv").write_text(cli(*flags, "--report", "new.html", "--csv").out)
    verdicts = [row["is_ood"] == "True" for row in read_csv("rows.csv")]
    files = sorted(Path("maps").glob("*.png"), key=lambda file: file.stem[-6:])
    assert list(map(has_outline, files)) == verdicts and Image.open(files[0]).size == (96, 48)
    assert list(map(has_outline, images_in("new.html"))) == sorted(verdicts, reverse=True)
    shutil.copy("new/a/000.png", files[0])
    assert "is not replaced" in refusal(*flags)


def test_it_is_checked_calibrated_and_run_like_any_other(run):
    guard, good = protomask.load(run / "model.guard"), write_folder(Path("good"), GOOD)
    flawed = write_folder(Path("bad"), BAD)
    check = guard.check(good, {"bad": flawed, "passed": good}, report="check.html", cache_dir="c")
    assert check["caught", "bad"].value == check["auroc", "bad"].value == 1
    outlines = list(map(has_outline, images_in("check.html")))
    assert sum(outlines) == guard(GOOD).is_ood.sum() < len(outlines) and not list(
        Path("c").rglob("*")
    )
    guard.predict_to_csv(flawed, "verdicts.csv")
    scores = [float(row["score"]) for row in read_csv("verdicts.csv")]
    np.testing.assert_allclose(scores, guard(BAD).score, rtol=1e-4)
    assert guard.calibrate(good).threshold == pytest.approx(
        guard.score(GOOD).min().item(), rel=1e-4
    )
    assert guard.monitor().update(guard(np.tile(BAD, (5, 1, 1, 1)))) and guard.app().routes


def test_the_tuned_path_gives_the_same_scores(guard):
    scores = [row.score for row in guard.predict(BAD)]
    np.testing.assert_allclose(scores, guard(BAD).score, rtol=1e-3)


def test_ten_images_get_the_target_that_they_allow():
    lines, images = [], list(parts(10, 0)[0])
    guard = learn(images, printer=lines.append)
    assert guard.tpr == 0.9 and guard(BAD).is_ood.all()
    assert "target is 90.0 % on average. 95.0 % would take 19" in " ".join(" ".join(lines).split())
    for fewer, options, needed in ((images[:9], {}, 10), (images, {"tpr": 0.95}, 19)):
        with pytest.raises(protomask.InputError, match=f"at least {needed} "):
            learn(fewer, **options)


def test_arrays_give_the_guard_of_their_files(guard):
    images = parts(24, 0)[0]
    from_arrays = learn(images).detector_set.sole_detector
    torch.testing.assert_close(
        from_arrays.state_dict(), guard.detector_set.sole_detector.state_dict()
    )
    with pytest.raises(protomask.InputError, match="Floats cannot"):
        learn(torch.randn(24, 3, 32, 32), resolution=64)


def test_copies_and_one_odd_image_do_not_spoil_the_threshold():
    images = parts(20, 0)[0]
    with pytest.warns(protomask.ProtomaskWarning, match="far unlike"):
        guard = learn([*images, *images, stripes(1, 0)[0]])
    assert guard(BAD).is_ood.all() and guard(GOOD).is_ood.float().mean() < 0.25


def test_a_large_set_is_sampled_and_gives_a_guard_of_the_same_size(guard, monkeypatch):
    monkeypatch.setattr(embedding, "_KEPT_VALUES", 2**20)
    large = learn(write_folder(Path("many"), parts(320, 0)[0]))
    assert (
        large.detector_set.sole_detector.stored.shape
        == guard.detector_set.sole_detector.stored.shape
    )
    assert not large.calibration.cross_fitted and large(BAD).is_ood.all()
    gaps = (large.calibration.scores[:, None] - large.score("many")).abs()
    assert gaps.amin(dim=1).max() < 1e-4
    with pytest.raises(protomask.InputError, match="must be image files"):
        learn(parts(320, 0)[0])


def test_mvtecs_layout_is_learnt_and_tested_with_its_masks(cli):
    for folder, images in {
        "train/good": parts(20, 0)[0],
        "test/good": GOOD,
        "test/spot": BAD,
    }.items():
        write_folder(Path("part", folder), images)
    Path("part/ground_truth/spot").mkdir(parents=True)
    for number, mask in enumerate(MASKS):
        Image.fromarray(mask).save(f"part/ground_truth/spot/{number:03}_mask.png")
    flags = ["learn", "part", "--defects", "--ckpt", MODEL, "--resolution", 32, "--out", "run"]
    text = " ".join(cli(*flags).out.split())
    assert "Learnt 20 images" in text and "Defects caught: 100.0 % of 8" in text
    maps = np.ravel(list(protomask.load("run/model.guard").heatmaps([*GOOD, *BAD])))
    truth = np.concatenate([np.zeros(GOOD[..., 0].shape, bool), MASKS]).ravel()
    auroc, precision = re.search(r"8 masks: AUROC (\S+) %, average precision (\S+)", text).groups()
    assert float(auroc) == pytest.approx(100 * roc_auc_score(truth, maps), abs=1)
    assert float(precision) == pytest.approx(100 * average_precision_score(truth, maps), abs=5)
    assert "The least unusual defects" in Path("run/report.html").read_text()
    shutil.rmtree("part/ground_truth")
    text = " ".join(cli(*flags).out.split())
    assert "test images: 100.0 %" in text and "pixels" not in text and "earlier guard" in text


@pytest.mark.slow
@pytest.mark.parametrize("resize", [False, True])
def test_the_onnx_graph_gives_the_map(guard, resize):
    guard.export("a.onnx", resize)
    small = as_batch(BAD[:3], guard.transform)
    feed, images = ({"image": BAD[0]}, BAD[:1]) if resize else ({"images": small.numpy()}, small)
    score, maps = onnxruntime.InferenceSession("a.onnx").run(["score", "heatmap"], feed)
    np.testing.assert_allclose(score, guard.score(images), rtol=0.02 if resize else 1e-3)
    np.testing.assert_allclose(maps, list(guard.heatmaps(images)), rtol=0.05 if resize else 1e-3)


def test_what_does_not_apply_is_refused(run, refusal):
    start = ["learn", run / "good", "--ckpt", MODEL]
    assert "--resolution needs --defects" in refusal(*start, "--resolution", 64)
    assert "is in --other too" in refusal(*start, "--defects", "--other", run / "good")
    assert "with --resolution" in refusal(*start, "--defects", "--transform.size", 64)
    assert "past the limit" in refusal(*start, "--defects", "--resolution", 4000)
    flags = ["--guard", FIXTURES / "v1.guard", run / "good", "--heatmaps", "maps"]
    assert "--defects" in refusal("predict", *flags) and not Path("maps").exists()
    write_folder(Path("both/Good"), GOOD), write_folder(Path("both/scratch"), BAD)
    assert "--unknown" in refusal("learn", "both", "--ckpt", MODEL, "--defects")
    with pytest.raises(protomask.InputError, match="learn --defects"):
        protomask.fit(MODEL, "both", "patches")


def test_the_blocks_of_other_backbones():
    probe = probe_images((3, 64, 64))
    assert find_blocks(torchvision.models.resnet18(), probe) == ((("layer2", 0), ("layer3", 0)), 16)
    vit = timm.create_model("vit_tiny_patch16_224", img_size=64, reg_tokens=2).eval()
    blocks, side = find_blocks(vit, probe)
    assert [name for name, _ in blocks] == [f"blocks.{n}" for n in (3, 5, 7, 11)] and side == 16
    (expected,) = vit.forward_intermediates(probe, [0], intermediates_only=True)
    found = on_grid(vit.blocks[0](vit._pos_embed(vit.patch_embed(probe))), 4, 4)
    torch.testing.assert_close(found, torch.nn.functional.normalize(expected).permute(0, 2, 3, 1))
    flat = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(3 * 64 * 64, 2))
    swin = timm.models.SwinTransformer(64, embed_dim=12, depths=(1, 1), num_heads=(1, 1))
    for model in (flat, swin):
        with pytest.raises(protomask.InputError, match="cannot show defects"):
            find_blocks(model, probe)


def test_a_backbone_of_one_size_keeps_it():
    Path("net.py").write_text(
        "import timm\ndef net(num_classes=2):\n    return timm.models.VisionTransformer("
        "32, 4, num_classes=num_classes, embed_dim=12, depth=2, num_heads=1)"
    )
    exec(Path("net.py").read_text(), names := {})
    torch.save(names["net"]().state_dict(), "net.pt")
    options = {
        "model": "net.pt",
        "arch": "net.py:net",
        "transform": {"mean": [0.5] * 3, "std": [0.5] * 3},
    }
    assert learn(GOOD, **options, resolution=None).transform.shape == (3, 32, 32)
    with pytest.raises(protomask.InputError, match="Leave out resolution"):
        learn(GOOD, **options, resolution=64)


@pytest.mark.slow
@pytest.mark.hub
def test_the_default_backbone_on_real_cookies(shared, monkeypatch):
    monkeypatch.syspath_prepend(ROOT.parent / "shared/data")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    from defects import measure

    auroc, caught, _, pixel_auroc, precision = measure(shared.root / "defects/cookies", False)
    assert auroc > 93 and caught > 90 and pixel_auroc > 95 and precision > 36
