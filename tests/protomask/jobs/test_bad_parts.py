"""`learn --defects` must not take bad parts for good ones, wherever they lie."""

import io
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import stats
from torchvision.datasets import ImageFolder

import protomask
from protomask.guard.thresholds import threshold_text
from protomask.guard.unusual_parts import stand_out
from protomask.learning.masks import flawed_pixels
from tests.helpers import FIXTURES, colour_images, parts, stripes, write_folder

MODEL = FIXTURES / "v1.ckpt"
TRAIN, GOOD = parts(24, 0)[0], parts(20, 1)[0]
BAD, MASKS = parts(8, 2, flawed=True)
FLAGS = ["--defects", "--ckpt", MODEL, "--resolution", 32]


def learn(images, **options):
    """Return the guard, and all that the run printed as one line."""
    lines = []
    guard = protomask.learn(
        images, model=MODEL, defects=True, resolution=32, printer=lines.append, **options
    )
    return guard, " ".join(" ".join(lines).split())


def write(folders):
    for name, images in folders.items():
        write_folder(Path(name), images)


def add_broken_parts(folder, count):
    for number, image in enumerate(parts(count, 3, flawed=True)[0]):
        Image.fromarray(image).save(f"{folder}/broken_{number}.png")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    with warnings.catch_warnings():
        warnings.simplefilter("error", protomask.ProtomaskWarning)
        return learn(write_folder(tmp_path_factory.mktemp("clean"), TRAIN))[0]


def test_bad_parts_are_named_and_the_guard_is_that_of_the_good_ones(clean):
    write({"lot": TRAIN})
    add_broken_parts("lot", 4)
    with pytest.warns(protomask.ProtomaskWarning, match="Left out 4 of the 28"):
        guard, said = learn("lot", out="run")

    assert guard.threshold == clean.threshold and guard.provenance.fitted_on.equal(
        clean.provenance.fitted_on
    )
    torch.testing.assert_close(guard.score(BAD), clean.score(BAD))
    assert guard(sorted(Path("lot").glob("broken*"))).is_ood.all()
    section = Path("run/report.html").read_text().split("<h2>")[1]
    assert section.startswith("Left out: 4")
    assert all(f"broken_{n}.png" in section and f"broken_{n}.png" in said for n in range(4))
    # Of 28 good parts, 24 would then lie at or above the threshold.
    assert f"If they all do, expect about {100 * 24 / 29:.0f} %" in said
    assert "4 unusual ones" in repr(protomask.load("run/model.guard"))


def test_the_run_prints_its_threshold_and_no_test_result_without_a_test(clean):
    _, said = learn(write_folder(Path("lot"), TRAIN))
    assert f"Threshold: {threshold_text(clean.threshold)}." in said and "accepted" not in said


def test_bad_parts_in_the_validation_split_do_not_set_the_threshold():
    write({"part/train/good": TRAIN, "part/val/good": GOOD})
    add_broken_parts("part/val/good", 3)
    with pytest.warns(protomask.ProtomaskWarning, match="Left out 3 of the 23"):
        guard, _ = learn("part")
    assert guard.threshold == pytest.approx(guard.score(GOOD).min().item(), rel=1e-3)


def test_bad_parts_do_not_set_a_new_threshold(clean):
    write({"lot": GOOD})
    add_broken_parts("lot", 3)
    clean.save("a.guard")
    with pytest.warns(protomask.ProtomaskWarning, match="Left out 3 of the 23"):
        guard = protomask.load("a.guard").calibrate("lot")
    assert guard.threshold == pytest.approx(guard.score(GOOD).min().item(), rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*second kind of good part")
def test_a_second_kind_of_good_part_is_not_left_out():
    blue = parts(16, 5)[0][..., [0, 2, 1]]
    guard, _ = learn([*TRAIN, *blue[:6]])
    assert len(guard.provenance.fitted_on) == 30 and guard(blue[6:]).is_ood.float().mean() < 0.5
    assert guard(BAD).is_ood.all()


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("count", [8, 10, 12])
def test_many_bad_parts_are_all_left_out_or_refused(count, clean):
    write({"lot": TRAIN})
    add_broken_parts("lot", count)
    try:
        guard, _ = learn("lot")
    except protomask.InputError as error:
        assert "too many to tell bad parts" in str(error) and "broken_" in str(error)
    else:
        assert guard.threshold == clean.threshold


def test_calibrating_on_many_unusual_parts_needs_the_users_word(clean):
    write({"lot": GOOD})
    add_broken_parts("lot", 6)
    clean.save("a.guard")
    guard = protomask.load("a.guard")
    with pytest.raises(protomask.InputError, match=r"6 of the 26 parts .* all_good=True"):
        guard.calibrate("lot")
    assert guard.calibrate("lot", all_good=True).threshold < clean.threshold


def test_bad_parts_that_are_too_many_to_stand_out_are_compared_with_the_earlier_ones(clean):
    clean.save("a.guard")
    guard, lot = protomask.load("a.guard"), [*GOOD, *parts(20, 3, flawed=True)[0]]
    with pytest.raises(protomask.InputError, match="the guard's present threshold"):
        guard.calibrate(lot)
    assert guard.threshold == clean.threshold
    assert guard.calibrate(lot, all_good=True).threshold < clean.threshold


def test_a_validation_split_that_is_half_bad_sets_no_threshold():
    write({"part/train": TRAIN, "part/val": GOOD})
    for number, image in enumerate(parts(20, 3)[0]):
        image[12:18, 12:18] = 0, 255, 0  # Parts with the same flaw hide each other.
        Image.fromarray(image).save(f"part/val/broken_{number}.png")
    with pytest.raises(protomask.InputError, match=r"unlike the training parts: .*broken_"):
        learn("part")


def test_check_takes_no_subfolder_for_good_parts_without_the_users_word(clean, cli, refusal):
    write({"test/ok": GOOD, "test/worn": BAD})
    clean.save("a.guard")
    flags = ["check", "--guard", "a.guard", "--id", "test"]
    assert "the others as --ood" in refusal(*flags)
    assert "accepted" in cli(*flags, "--all-good").out
    with pytest.raises(protomask.InputError, match="several subfolders"):
        clean.check(ImageFolder("test"))
    assert clean.check("test/ok")["accepted", "id"].images == len(GOOD)


def test_a_guard_without_classes_has_no_thresholds_by_class(clean):
    with pytest.raises(protomask.InputError, match="needs classes"):
        clean.calibrate(per_class=True)


@pytest.mark.parametrize("drift", [0.5, 1, 2])
def test_earlier_scores_keep_good_parts_in_a_sample_that_happens_to_be_narrow(drift):
    def normal_sample(count, spread):
        return spread * stats.norm.ppf((np.arange(count) + 0.5) / count)

    # Good parts have the spread 0.06. The last part is defective, and the two before it are not.
    new = np.exp([*normal_sample(17, 0.025), 0.12, 0.13, 0.4])
    earlier = drift * np.exp(normal_sample(60, 0.06)), np.zeros(60, int)
    labels, is_counted = np.zeros(20, int), np.ones(20, bool)
    assert np.flatnonzero(stand_out(new, labels, is_counted)).tolist() == [17, 18, 19]
    assert np.flatnonzero(stand_out(new, labels, is_counted, earlier)).tolist() == [19]


def test_the_outlier_test_is_benjamini_and_hochbergs():
    random = np.random.default_rng(0)
    values = np.concatenate([random.normal(0, 0.1, 40), [0.3, 0.32, 0.35, 0.9]])
    spread = 1.4826 * np.median(np.abs(values - np.median(values)))
    p_values = stats.t.sf((values - np.median(values)) / spread, 0.37 * 44)
    ascending = np.sort(p_values)
    largest = ascending[ascending <= 0.1 * np.arange(1, 45) / 44].max()
    found = stand_out(np.exp(values), np.zeros(44), np.ones(44, bool))
    assert found.tolist() == (p_values <= largest).tolist() and found[-4:].all()


def test_kinds_with_their_own_scores_are_judged_apart():
    values = np.random.default_rng(0).normal(0, 0.05, 45) + np.repeat([0, 1, 2], [30, 11, 4])
    labels, counts = np.repeat([0, 1, 2], [30, 11, 4]), np.ones(45, bool)
    assert not stand_out(np.exp(values), labels, counts).any()


@pytest.mark.parametrize(
    "folders",
    [
        ("lot/normal_dir", "lot/abnormal_dir"),
        ("lot/camera/fine", "lot/camera/abnormal_dir"),
        ("lot", "lot/abnormal_dir"),
        ("lot/train/a", "lot/train/abnormal_dir"),
    ],
)
def test_several_subfolders_are_refused_until_the_bad_ones_are_named(folders, refusal, clean):
    write(dict(zip(folders, (TRAIN, BAD), strict=True)))
    message = refusal("learn", "lot", *FLAGS)
    assert "abnormal_dir" in message and "--unknown" in message and "--all-good" in message
    guard, said = learn("lot", unknown=["abnormal_dir"])
    assert guard.threshold == clean.threshold and "Defects caught: 100.0 % of 8" in said


def test_a_list_and_a_dataset_hide_no_subfolders():
    write({"lot/a": TRAIN, "lot/b": BAD, "more": GOOD})
    Path("lot.txt").write_text("\n".join(map(str, Path("lot").glob("*/*"))))
    for source in (["lot", "more"], ["lot/a", "lot/b"], "lot.txt", ImageFolder("lot")):
        with pytest.raises(protomask.InputError, match="all_good=True"):
            learn(source)
    assert len(learn(["lot/a", "more"], all_good=True)[0].provenance.fitted_on) == 44
    for source in (["lot/a", "lot/b"], "lot.txt"):
        assert "Defects caught: 100.0 % of 8" in learn(source, unknown="b")[1]
    assert len(learn([*Path("lot/a").iterdir(), "more/000.png"])[0].provenance.fitted_on) == 25


def test_a_root_of_several_categories_never_calibrates_on_its_test_parts(cli, refusal):
    write({"root/a/train/good": TRAIN[:12], "root/b/train/good": TRAIN[12:]})
    write({"root/a/test/good": GOOD, "root/b/test/spot": BAD})
    assert "--all-good" in refusal("learn", "root", *FLAGS)
    said = " ".join(cli("learn", "root", *FLAGS, "--all-good", "--out", "run").out.split())
    assert "it rejects 8 of 8 in b/spot" in said
    assert protomask.load("run/model.guard")(BAD).is_ood.all()
    assert "--all-good needs --defects" in refusal("learn", "root", "--all-good")


def test_calibrating_follows_the_rule_on_subfolders(clean):
    write({"test/good": GOOD, "test/broken": BAD, "days/mon": GOOD[:10], "days/tue": GOOD[10:]})
    clean.save("a.guard")
    guard = protomask.load("a.guard")
    for source in ("test", "days", ImageFolder("test")):
        with pytest.raises(protomask.InputError, match="several subfolders"):
            guard.calibrate(source)
    assert guard.threshold == clean.threshold

    expected = pytest.approx(guard.score(GOOD).min().item(), rel=1e-4)
    assert guard.calibrate("test", unknown=["broken"]).threshold == expected
    assert guard.catches["unknown"]["rejected"] == 1
    assert guard.calibrate("days", all_good=True).threshold == expected


@pytest.mark.parametrize("train", ["part/train/good", "part/train"])
def test_a_test_split_is_tested_on_beside_a_validation_split_or_a_flat_train(train):
    write({train: TRAIN, "part/test/good": GOOD, "part/test/spot": BAD})
    write({train.replace("train", "validation"): parts(20, 7)[0]})
    guard, said = learn("part")
    assert not guard.calibration.cross_fitted and "Defects caught: 100.0 % of 8" in said
    assert re.search(r"part/test accepted: \S+ % of 20 images", said)


def test_test_parts_of_unclear_quality_are_counted_and_set_no_threshold(clean):
    write({"part/train": TRAIN, "part/test": [*GOOD, *BAD]})
    guard, said = learn("part")
    rejected = int(clean([*GOOD, *BAD]).is_ood.sum())
    assert guard.threshold == clean.threshold and f"it rejects {rejected} of 28" in said

    shutil.rmtree("part/test")
    write({"part/test/x": GOOD, "part/test/y": BAD})
    assert "8 of 8 in y" in learn("part")[1]
    assert "Defects caught: 100.0 % of 8" in learn("part", unknown="y")[1]


def test_a_guard_with_classes_is_tested_on_the_test_split_too():
    for name, count, seed in (("train", 60, 0), ("val", 30, 1), ("test", 33, 2)):
        write_folder(Path("pets", name), *colour_images(count, seed))
    write({"pets/test/wolf": stripes(5, 0)})
    lines = []
    protomask.learn("pets", model=MODEL, printer=lines.append)
    said = " ".join(" ".join(lines).split())
    assert re.search(r"pets/test accepted: \S+ % of 33", said) and "5 of 5 in wolf" in said


def test_a_stray_that_is_left_out_of_a_guard_with_classes_is_not_learnt():
    write_folder(Path("pets"), *colour_images(36, 0))
    Image.fromarray(stripes(1, 0)[0]).save("pets/red/stray.png")
    with pytest.warns(protomask.ProtomaskWarning, match="neither learnt.*stray.png"):
        guard = protomask.learn("pets", model=MODEL)
    assert guard(["pets/red/stray.png"]).is_ood.all()
    assert guard.nearest(["pets/red/stray.png"])[0][0].path != "pets/red/stray.png"


@pytest.mark.parametrize("quality", [40, 75, 95])
def test_a_mask_that_was_saved_as_jpeg_marks_the_same_pixels(quality):
    rows, columns = np.ogrid[:100, :100]
    mask = (rows - 40) ** 2 + (columns - 55) ** 2 < 300
    Image.fromarray(mask).convert("L").save(buffer := io.BytesIO(), "JPEG", quality=quality)
    levels = np.array(Image.open(buffer))
    assert (levels > 0).sum() > 1.2 * mask.sum()
    assert (flawed_pixels(levels) == mask).all()


@pytest.mark.parametrize("levels", [(1, 1), (1, 7), (255, 255), (60, 255)])
def test_a_clean_mask_keeps_every_flaw(levels):
    mask = np.zeros((100, 100), np.uint8)
    mask[5:20, 5:20], mask[70:75, 60:90] = levels
    assert (flawed_pixels(mask) == (mask > 0)).all()


def test_masks_in_other_files_give_the_same_pixel_figures():
    write({"part/train/good": TRAIN, "part/test/good": GOOD[:4], "part/test/spot": BAD})
    figures = set()
    for name in ("{:03}_mask.png", "{:03}.jpg", "{:03}/000.png"):
        shutil.rmtree("part/ground_truth", ignore_errors=True)
        for number, mask in enumerate(MASKS):
            path = Path("part/ground_truth/spot", name.format(number))
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(mask).convert("L").save(path)
        figures.add(re.search(r"8 masks: .*?precision \S+", learn("part")[1])[0])
    assert len(figures) == 1


@pytest.mark.parametrize("change", [np.invert, lambda mask: mask[:, :48]])
def test_masks_that_cannot_be_right_give_no_pixel_figures(change):
    write({"part/train/good": TRAIN, "part/test/good": GOOD[:4], "part/test/spot": BAD})
    write({"part/ground_truth/spot": [change(mask) for mask in MASKS]})
    said = learn("part")[1]
    assert "Pixels are not measured" in said and "average precision" not in said
