"""The table of thresholds, and setting one of them in an existing guard."""

import re
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given, strategies as st
from scipy.stats import binomtest

import protomask
from protomask.guard.calibration import ScoredSet
from protomask.guard.summaries import acceptance_table
from protomask.guard.thresholds import Thresholds, threshold_text
from protomask.guard.trade_off import trade_off_of
from tests.helpers import FIXTURES, colour_images, parts, stripes, write_folder

GOOD, BAD = parts(20, 1)[0], parts(8, 2, flawed=True)[0]
DEFECTS = ["--defects", "--ckpt", FIXTURES / "v1.ckpt", "--resolution", 32]


def learn_parts(images, **options):
    return protomask.learn(
        images, model=FIXTURES / "v1.ckpt", defects=True, resolution=32, **options
    )


@pytest.fixture(scope="module")
def pets(world, tmp_path_factory):
    """A guard file with a threshold for each class, and the share of stripes that it rejects."""
    path = tmp_path_factory.mktemp("pets") / "pets.guard"
    held_out = write_folder(path.parent / "held_out", *colour_images(75, 7))
    guard = protomask.fit(world.ckpt, world.train, "energy")
    guard.calibrate(held_out, per_class=True, ood={"stripes": world.folder / "stripes.npz"})
    guard.save(path, weights=True)
    return path


def scored(values):
    return ScoredSet(torch.tensor(values, dtype=torch.float64), torch.zeros(len(values)).long())


SCORES = st.lists(st.floats(-1e6, 1e6, width=32), min_size=1, max_size=30)


@given(SCORES, SCORES)
def test_each_printed_threshold_gives_the_shares_in_its_row(good, bad):
    thresholds = Thresholds(*scored(good), 2, 0.5, None)
    trade_off = trade_off_of(thresholds, scored(good), {"bad": scored(bad)})
    assert sum(choice.is_in_force for choice in trade_off.choices) == 1
    for choice, (typed, *_) in zip(trade_off.choices, trade_off.cells()[1:], strict=True):
        assert choice.accepted.value == np.mean(np.array(good) >= float(typed))
        assert choice.caught["bad"].value == np.mean(np.array(bad) < float(typed))
    assert max(choice.accepted.value for choice in trade_off.choices) == 1
    assert max(choice.caught["bad"].value for choice in trade_off.choices) == 1


def test_the_table_offers_the_most_lenient_threshold_that_catches_every_defect():
    good, bad = [-9.0, -4.0, -3.9, -3.8, *np.linspace(-3, -1, 16)], [-12.0, -8.0, -5.0]
    thresholds = Thresholds(*scored(list(np.linspace(-3.5, -1, 19))), 2, 0.95, None)
    choices = trade_off_of(thresholds, scored(good), {"bad": scored(bad)}).choices
    best = next(choice for choice in choices if choice.caught["bad"].value == 1)
    assert (best.threshold, best.accepted.value) == (-4.5, 0.95)
    assert best.accepted[1:3] == pytest.approx(binomtest(19, 20).proportion_ci())
    assert [choice.accepted.value for choice in choices if choice.is_in_force] == [0.8]


def test_a_threshold_from_the_table_of_check_does_what_the_table_said(cli):
    learn_parts(write_folder(Path("train"), parts(24, 0)[0]), out="run")
    sets = ["--id", write_folder(Path("good"), GOOD), "--ood", write_folder(Path("bad"), BAD)]
    printed = cli("check", "--guard", "run/model.guard", *sets, "--report", "check.html").out
    rows = re.findall(r"^ *(-[\d.]+) +([\d.]+) % \(.*?\) +([\d.]+) % ", printed, re.MULTILINE)
    assert len(rows) >= 3 and printed.count("<- in force") == 1
    assert 'id="trade-off"' in Path("check.html").read_text()

    threshold, accepted, caught = rows[-1]
    cli("calibrate", "--guard", "run/model.guard", "--threshold", threshold, "--out", "new.guard")
    guard = protomask.load("new.guard")
    assert 100 * np.mean(~guard("good").is_ood.numpy()) == pytest.approx(float(accepted), abs=0.06)
    assert 100 * np.mean(guard("bad").is_ood.numpy()) == pytest.approx(float(caught), abs=0.06)
    assert guard.nearest(["good/000.png"]) and guard.shows_defects


def test_known_bad_parts_test_a_guard_and_teach_it_nothing(cli):
    write_folder(Path("train"), parts(24, 0)[0])
    write_folder(Path("bad"), BAD)
    cli("learn", "train", *DEFECTS, "--out", "plain")
    printed = cli("learn", "train", *DEFECTS, "--other", "bad", "--out", "tested").out
    plain, tested = (protomask.load(f"{run}/model.guard") for run in ("plain", "tested"))
    assert tested.id == plain.id
    assert tested.catches["other"]["rejected"] == tested("bad").is_ood.float().mean()
    assert "other caught" in printed and "not a test result" in " ".join(printed.split())
    assert 'id="trade-off"' in Path("tested/report.html").read_text()
    assert tested.check(GOOD, {"bad": "bad"})["caught", "bad"].images == len(BAD)


def test_a_known_bad_part_among_the_good_ones_is_not_learnt():
    good = parts(24, 0)[0]
    with pytest.warns(protomask.ProtomaskWarning, match="are in other= too"):
        guard = learn_parts(np.concatenate([good, GOOD[:1]]), other=GOOD[:1])
    assert len(guard.provenance.fitted_on) == len(good)


@pytest.mark.parametrize("is_given_again", [True, False])
def test_learning_again_gives_both_thresholds_and_their_effect_on_defects(is_given_again):
    good = parts(24, 0)[0]
    before = learn_parts(good, other=BAD, out="run")
    lines = []
    other = BAD if is_given_again else None
    now = learn_parts(np.concatenate([good, GOOD]), other=other, out="run", printer=lines.append)
    printed = " ".join(" ".join(lines).split())
    old_text, new_text = threshold_text(before.threshold), threshold_text(now.threshold)
    assert f"The threshold was {old_text}, and is now {new_text}." in printed
    assert f"earlier guard caught {before(BAD).is_ood.sum()}" in printed
    if is_given_again:
        assert f"this one catches {now(BAD).is_ood.sum()}" in printed


def test_stored_scores_give_what_the_images_would(world, pets, cli):
    cli("calibrate", "--guard", pets, "--tpr", 0.8, "--out", "stored.guard")
    held_out = pets.parent / "held_out"
    expected = protomask.load(pets).calibrate(
        held_out, 0.8, per_class=True, ood={"stripes": world.folder / "stripes.npz"}
    )
    found = protomask.load("stored.guard")
    assert found.thresholds == pytest.approx(expected.thresholds, rel=1e-5)
    assert len(set(found.thresholds)) == 3 and found.catches == expected.catches


def test_new_images_set_the_threshold_without_a_new_fit(pets, cli):
    write_folder(Path("new"), colour_images(39, 11)[0])
    cli("calibrate", "--guard", pets, "--id", "new", "--no-per-class", "--out", "new.guard")
    before, now = protomask.load(pets), protomask.load("new.guard")
    assert now.threshold == pytest.approx(float(before.score("new").sort().values[1]), rel=1e-5)
    assert torch.equal(now.score("new"), before.score("new")) and now.catches == {}


@pytest.mark.parametrize("name", ["v1", "v2", "v3", "v4", "v4_defects", "v5"])
def test_every_stored_guard_takes_a_threshold_by_hand(name, cli):
    earlier = protomask.load(FIXTURES / f"{name}.guard")
    images = GOOD if earlier.shows_defects else colour_images(20, 9)[0]
    scores = earlier.score(images).sort().values
    threshold = float(scores[6:8].mean())
    flags = [
        "--guard",
        FIXTURES / f"{name}.guard",
        f"--threshold={threshold!r}",
        "--out",
        "g.guard",
    ]
    assert "carries no guarantee" in cli("calibrate", *flags).out

    guard = protomask.load("g.guard")
    assert (guard.threshold, guard.tpr, guard.confidence) == (threshold, None, None)
    assert torch.equal(guard(images).is_ood, earlier.score(images) < threshold)
    suggested = 100 * float((earlier.calibration.scores >= threshold).double().mean())
    assert f"accepts {suggested:.1f} %" in repr(guard) and guard.id != earlier.id
    assert guard.calibrate(tpr=0.8).tpr == 0.8 and "no guarantee" not in repr(guard)


@pytest.mark.parametrize("threshold", [-1e9, 1e9])
def test_a_threshold_beyond_every_score_holds_too(pets, threshold):
    guard = protomask.load(pets).calibrate(threshold=threshold)
    rows = list(guard.predict(stripes(4, 0), report="page.html"))
    assert [row.is_ood for row in rows] == [threshold > 0] * 4
    assert guard.catches["stripes"]["rejected"] == (threshold > 0)


def test_the_graph_and_the_monitor_follow_a_threshold_set_by_hand(pets):
    guard, images = protomask.load(pets), colour_images(40, 13)[0]
    threshold = float(guard.score(images).sort().values[19:21].mean())
    guard.calibrate(threshold=threshold).export("g.onnx")
    batch = torch.from_numpy(images).permute(0, 3, 1, 2)
    (is_ood,) = onnxruntime.InferenceSession("g.onnx").run(["is_ood"], {"images": batch.numpy()})
    assert is_ood.tolist() == guard(images).is_ood.tolist() and is_ood.sum() == 20
    # Half of all good images are now rejected, and that is no drift.
    assert not guard.monitor().update(guard(images))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "g.guard"], "Say what should change"),
        (["--tpr", 0.9], "Name the new guard"),
        (["--tpr", 0.95, "--threshold", 1, "--out", "g.guard"], "Leave out --tpr"),
        (["--threshold", "inf", "--out", "g.guard"], "--threshold"),
        (["--tpr", 0.999, "--out", "g.guard"], "needs at least 999"),
        (["--tpr", 0.9, "--detector", "msp", "--out", "g.guard"], "takes no --detector"),
        (["--tpr", 0.9, "--no-embed", "--out", "g.guard"], "give the checkpoint"),
        (["--tpr", 0.9, "--all-good", "--out", "g.guard"], "describe new images"),
    ],
)
def test_an_unclear_request_is_refused(pets, refusal, flags, message):
    assert message in refusal("calibrate", "--guard", pets, *flags)
    assert not Path("g.guard").exists()


def test_the_id_changes_with_a_verdict_and_with_nothing_else(world, pets):
    guard = protomask.load(pets)
    first = guard.id
    guard.save("small.guard", weights=False)
    assert re.fullmatch("[0-9a-f]{12}", first)
    assert protomask.load("small.guard", world.ckpt).id == first
    ids = {first, guard.calibrate(tpr=0.9).id, guard.calibrate(threshold=1.0).id}
    guard.classes = ["a", "b", "c"]
    assert len(ids | {guard.id}) == 4


def test_the_training_images_of_another_guard_are_not_used(world):
    images = write_folder(Path("pets"), *colour_images(60, 0))
    protomask.learn(images, model=world.ckpt, out="old")
    protomask.learn(images, model=FIXTURES / "v1.ckpt", out="new")
    shutil.copy("new/model.guard", "old/model.guard")
    guard = protomask.load("old/model.guard")
    assert len(list(guard.predict(stripes(3, 0), report="page.html"))) == 3
    with pytest.raises(protomask.InputError, match="has no training images"):
        guard.nearest(stripes(1, 0))


def test_a_negative_threshold_in_scientific_notation_is_tried_on_new_bad_images(pets, cli):
    write_folder(Path("bad"), stripes(5, 4))
    cli("calibrate", "--guard", pets, "--threshold", "-1.5e-05", "--ood", "bad", "--out", "g.guard")
    guard = protomask.load("g.guard")
    assert guard.threshold == -1.5e-05 and set(guard.catches) == {"stripes", "bad"}
    assert guard.catches["bad"]["rejected"] == guard("bad").is_ood.double().mean()


def test_the_share_suggested_for_a_threshold_counts_unusual_images():
    guard = learn_parts(parts(24, 0)[0])
    images = np.concatenate([GOOD, BAD[:2]])
    guard.calibrate(images, threshold=guard.threshold)
    assert f"accepts {100 * float((~guard(images).is_ood).double().mean()):.1f} %" in repr(guard)


def test_new_images_lift_a_target_that_ten_parts_had_limited(cli):
    assert learn_parts(parts(10, 0)[0], out="run").tpr < 0.95
    write_folder(Path("more"), parts(30, 5)[0])
    cli("calibrate", "--guard", "run/model.guard", "--id", "more", "--out", "g.guard")
    assert protomask.load("g.guard").tpr == 0.95


@pytest.mark.parametrize(
    ("threshold", "text"),
    [(-1.5270213, "-1.52703"), (2.7182889, "2.71828"), (-12.5, "-12.5"), (0.3, "0.3"), (0, "0")],
)
def test_a_printed_threshold_is_never_stricter_than_the_real_one(threshold, text):
    assert threshold_text(threshold) == text


def test_the_table_of_classes_prints_no_threshold_that_is_stricter_than_the_real_one(pets):
    guard = protomask.load(pets)
    _, *lines = acceptance_table(guard.calibration.thresholds, guard.classes, "images").splitlines()
    printed = {line.split()[0]: float(line.split()[4]) for line in lines}
    for name, threshold in zip(guard.classes, guard.thresholds, strict=True):
        assert printed[name] <= threshold
        assert printed[name] == pytest.approx(threshold, rel=1e-5)


def test_the_change_of_threshold_is_reported_with_its_effect(cli):
    guard = learn_parts(parts(24, 0)[0], other=BAD)
    scores = guard.score(GOOD)
    strict = float(scores.sort().values[2])
    guard.calibrate(threshold=strict).save("strict.guard")

    write_folder(Path("good"), GOOD)
    printed = cli("calibrate", "--guard", "strict.guard", "--id", "good", "--out", "new.guard")
    said = " ".join((printed.out + printed.err).split())
    assert f"The threshold was {threshold_text(strict)}, and is now" in said and "looser" in said
    assert "The earlier threshold rejected 100.0 %" in said
    files = sorted(Path("good").iterdir())
    named = said.partition("Check that they are good:")[2]
    assert all(files[place].name in named for place in scores.argsort()[:2].tolist())
    assert files[scores.argmax()].name not in named


def test_a_threshold_that_has_lost_its_sign_is_pointed_out():
    guard = learn_parts(GOOD)
    with pytest.warns(protomask.ProtomaskWarning, match="rejects every calibration image"):
        guard.calibrate(threshold=-guard.threshold)


def test_too_few_images_for_a_share_name_one_that_they_allow():
    guard = learn_parts(GOOD)
    with pytest.raises(protomask.InputError, match=r"enough for tpr=0\.95"):
        guard.calibrate(tpr=0.99)
    assert guard.calibrate(tpr=0.95).tpr == 0.95
