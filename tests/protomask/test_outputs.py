"""No output replaces a file of another kind, and what is shared holds no image, name or path."""

import csv
import io
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import protomask
from protomask.files import csv_text
from tests.helpers import colour_images, stripes, write_folder

WRITERS = {
    "guard": lambda guard, path, world: guard.save(path),
    "report": lambda guard, path, world: list(guard.predict(stripes(1, 0), report=path)),
    "features": lambda guard, path, world: protomask.embed(stripes(1, 0), world.ckpt, out=path),
    "monitor": lambda guard, path, world: guard.monitor().save(path),
    "onnx": lambda guard, path, world: guard.export(path),
}


def test_an_output_replaces_only_its_own_kind(world):
    guard = protomask.fit(world.ckpt, world.train, "msp").calibrate(world.folder / "id.npz")
    Path("index.html").write_text("<!doctype html><title>Mine</title>")
    theirs = [world.ckpt, world.folder / "id.npz", world.folder / "noise/000.png", "index.html"]
    theirs = [shutil.copy(file, f"their {Path(file).name}") for file in theirs]
    for kind, writer in WRITERS.items():
        Path(kind).touch()
        writer(guard, kind, world)
    before = {name: Path(name).read_bytes() for name in [*theirs, *WRITERS]}
    for kind, writer in WRITERS.items():
        for name in [*before.keys() - {kind}, os.devnull]:
            with pytest.raises(protomask.InputError, match="so it is not replaced"):
                writer(guard, name, world)
    assert before == {name: Path(name).read_bytes() for name in before}
    for kind, writer in WRITERS.items():
        writer(guard, kind, world)


def test_the_commands_lose_no_file(world, cli, refusal):
    photos = sorted(write_folder(Path("photos"), stripes(3, 0)).iterdir())
    assert "not replaced" in refusal("predict", "--report", *photos)
    shutil.copy(world.ckpt, "m.ckpt")
    flags = ["calibrate", "--ckpt", "m.ckpt", *world.model[2:]]
    assert "not replaced" in refusal(*flags, "--out", world.folder / "id.npz")
    cli(*flags, "--detector", "msp")
    assert "earlier/1" in cli(*flags).out and protomask.load("earlier/1/m.guard").detector == "msp"

    Path("mine").mkdir()
    Path("mine/train.npz").write_text("mine")
    assert "not replaced" in refusal("data", "demo", "--data-root", "mine")
    assert os.listdir("mine") == ["train.npz"] and Path("mine/train.npz").read_text() == "mine"


def test_a_guard_and_a_checkpoint_hold_no_image_name_or_path(world, cli, refusal, tmp_path):
    rows = ["path,label,patient_id"]
    for file in sorted(write_folder(Path("secret"), *colour_images(240, 4)).rglob("*.png")):
        new = file.rename(file.with_stem(f"secret{file.stem}"))
        rows.append(f"{new},{file.parent.name},secret{int(file.stem) // 2}")
    Path("secret.csv").write_text("\n".join(rows))
    Path("nets.py").write_text("from tests.helpers import small_cnn\nbuild = lambda: small_cnn()")
    table, arch = tmp_path / "secret.csv", ["--arch", f"{tmp_path}/nets.py:build"]
    cli("learn", table, "--ckpt", world.ckpt, "--out", "learnt")
    cli("train", "--train", table, *arch, "--held-out", 0.3, "--epochs", 1, "--out", "run")
    cli("calibrate", "--ckpt", "run/weights.ckpt", *arch)
    for name in ("learnt/model.guard", "run/weights.ckpt", "run/last.ckpt", "run/weights.guard"):
        content = Path(name).read_bytes()
        assert not [x for x in (b"secret", b"JFIF", tmp_path.name.encode()) if x in content], name

    assert "secret" in protomask.load("learnt/model.guard").nearest(stripes(1, 0))[0][0].path
    with pytest.raises(protomask.InputError, match=r"model\.guard\.private"):
        protomask.load(shutil.copy("learnt/model.guard", "shared.guard")).nearest(stripes(1, 0))
    flags = ["calibrate", "--ckpt", shutil.copy("run/weights.ckpt", "shared.ckpt"), *arch]
    assert "Give their place with --train" in refusal(*flags)
    cli(*flags, "--train", "secret", "--out", "again.guard")
    guards = [protomask.load(name, arch=arch[1]) for name in ("again.guard", "run/weights.guard")]
    assert np.array_equal(*(np.sort(guard.calibration.calibrated_on) for guard in guards))


@pytest.mark.parametrize("name", ["a\r=1+0", "\r=1+0", " =1+0", "\n@x", "a\r\n-1"])
def test_a_name_is_one_cell_of_text(name):
    ((cell, number),) = csv.reader(io.StringIO(csv_text([[name, 1]]), newline=""))
    assert number == "1" and cell == (name if name[0] == "a" else f"'{name}")
