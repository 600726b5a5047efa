"""`predict --out`."""

import hashlib
import json
import os
import shutil
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import protomask
from protomask.data import scanning, stamps
from protomask.guard.deploying import batch_job
from protomask.guard.predicting import Predictor
from tests.helpers import (
    FIXTURES,
    ROOT,
    colour_images,
    finish,
    killed_at,
    read_csv,
    start,
    stripes,
    write_folder,
)

GUARD = FIXTURES / "v1.guard"


@pytest.fixture
def flags():
    folder = write_folder(Path("images"), *colour_images(40, 3))
    (folder / "blue/000.png").write_bytes(b"broken")
    shutil.copy(folder / "red/002.png", folder / '=odd, "name"\n.png')
    return ["predict", folder, "--guard", GUARD, "--batch-size", 4, "--skip-unreadable"]


@pytest.fixture
def scored(monkeypatch):
    """The names that meet the model. The run is interrupted once there are `scored.limit`."""

    class Names(list):
        limit = None

    names, rows = Names(), Predictor.rows

    def counted(self, batch_names, batch):
        if names.limit is not None and len(names) >= names.limit:
            names.limit = None
            raise KeyboardInterrupt
        names.extend(batch_names)
        return rows(self, batch_names, batch)

    monkeypatch.setattr(Predictor, "rows", counted)
    return names


def test_each_file_has_its_row_and_an_unreadable_one_its_reason(flags, cli, refusal):
    assert "Found 1 unreadable image." in cli(*flags, "--out", "a.csv").err
    Path("printed.csv").write_text(cli(*flags, "--csv").out)
    rows = read_csv("a.csv")
    assert rows[1]["path"] == "images/blue/000.png" and "none of JPEG" in rows.pop(1)["error"]
    assert rows == [row | {"error": ""} for row in read_csv("printed.csv")] and len(rows) == 40
    assert not list(Path().glob(".*"))
    assert "--skip-unreadable" in refusal(*flags[:-1], "--out", "b.csv")
    Path("labels.csv").write_text("path,label\na.png,0\n")
    assert "is not replaced" in refusal(*flags, "--out", "labels.csv")
    assert "need --out" in refusal(*flags, "--resume") and not Path("b.csv").exists()


@pytest.mark.parametrize("source", ["images", "images.zip", "set.npz"])
def test_a_stopped_run_resumes_to_the_same_bytes_and_scores_nothing_twice(
    source, flags, cli, scored
):
    shutil.make_archive("images", "zip", "images")
    np.savez("set.npz", images=stripes(40, 0))
    flags[1] = source
    cli(*flags, "--out", "whole.csv")
    scored.clear()
    scored.limit = 15
    cli(*flags, "--out", "a.csv", "--resume", status=130)
    assert not Path("a.csv").exists()
    kept = len(scored) + (source != "set.npz")  # The unreadable file has a row too.
    printed = cli(*flags, "--out", "a.csv", "--resume").err
    assert f"Kept {kept} of the {len(read_csv('a.csv'))} rows" in printed
    assert Path("a.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert len(scored) == len(set(scored)) == 40


def test_a_resume_takes_changed_files_and_a_smaller_batch_but_no_other_guard(
    flags, cli, refusal, scored
):
    scored.limit = 15
    cli(*flags, "--out", "a.csv", status=130)
    resume = [*flags, "--out", "a.csv", "--resume"]
    assert "another guard" in refusal(*resume, "--guard", FIXTURES / "v2.guard")
    shutil.copy("images/red/002.png", "images/blue/003.png")
    cli(*resume, "--batch-size", 3)
    with pytest.warns(protomask.ProtomaskWarning, match="unreadable"):
        protomask.load(GUARD).predict_to_csv("images", "b.csv", skip_unreadable=True)
    assert [r["class"] for r in read_csv("a.csv")] == [r["class"] for r in read_csv("b.csv")]
    assert len(scored) == 40 + 3 + 40


def write_keeping_size_and_date(path, content):
    before = path.stat()
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


@pytest.mark.parametrize("settling_time", [0, 10**12], ids=["stamped", "just written"])
def test_a_file_replaced_with_the_same_size_and_date_is_judged_again(
    settling_time, flags, cli, scored, monkeypatch
):
    monkeypatch.setattr(stamps, "_SETTLED_NANOSECONDS", settling_time)
    file = Path("images/blue/003.png")
    file.write_bytes(file.read_bytes().ljust(9000, b"\0"))
    scored.limit = 15
    cli(*flags, "--out", "a.csv", status=130)
    assert str(file) in scored
    write_keeping_size_and_date(file, Path("images/red/002.png").read_bytes().ljust(9000, b"\0"))
    cli(*flags, "--out", "a.csv", "--resume")
    cli(*flags, "--out", "fresh.csv")
    assert read_csv("a.csv") == read_csv("fresh.csv")


def test_an_unreadable_file_is_tried_again_though_it_has_not_changed(
    flags, cli, refusal, scored, monkeypatch
):
    def failing_once(images, *arguments):
        """Stands for a fault outside the file, such as a decoder that is not installed yet."""
        images = [Path("absent.png") if image.name == "003.png" else image for image in images]
        return scanning.decode(images, *arguments)

    scored.limit = 15
    with monkeypatch.context() as patch:
        patch.setattr(batch_job, "decode", failing_once)
        cli(*flags, "--out", "a.csv", status=130)
    assert "--skip-unreadable" in refusal(*flags[:-1], "--out", "a.csv", "--resume")
    cli(*flags, "--out", "a.csv", "--resume")
    cli(*flags, "--out", "fresh.csv")
    assert read_csv("a.csv") == read_csv("fresh.csv")


def test_an_archive_replaced_with_the_same_size_and_date_is_unpacked_again(flags):
    for name, image in {"a.zip": "blue/003.png", "b.zip": "red/002.png"}.items():
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr("x.png", Path("images", image).read_bytes().ljust(9000, b"\0"))
    guard = protomask.load(GUARD)
    first, second = (next(guard.predict(name)).score for name in ("a.zip", "b.zip"))
    write_keeping_size_and_date(Path("a.zip"), Path("b.zip").read_bytes())
    assert next(guard.predict("a.zip")).score == second != first


@pytest.mark.slow
def test_after_a_kill_it_resumes_on_two_processes(flags, cli):
    cli(*flags, "--out", "whole.csv")
    killed_at(4, "protomask.guard.deploying.batch_job:write", *flags, "--out", "a.csv")
    two = ["--trainer.accelerator", "cpu", "--trainer.devices", 2]
    for out in ("a.csv", "b.csv"):
        printed = finish(ROOT / "predict.py", *flags[1:], *two, "--out", out, "--resume")
        assert Path(out).read_bytes() == Path("whole.csv").read_bytes()
        assert printed.count("Wrote") == 1 and "2 x cpu" in printed
    one = ["images/red/002.png", "--guard", GUARD, *two, "--out", "c.csv"]  # a process has no work
    assert "warning" not in finish(ROOT / "predict.py", *one) and len(read_csv("c.csv")) == 1


@pytest.mark.slow
def test_it_starts_without_lightning(flags):
    code = "import sys; sys.modules['lightning'] = None; from protomask_cli.main import main; "
    finish("-c", code + "sys.exit(main(sys.argv[1:]))", *flags, "--out", "a.csv")
    assert len(read_csv("a.csv")) == 41


def test_an_earlier_table_is_kept():
    guard = protomask.load(FIXTURES / "v1.guard")
    for lot, count in (("first", 2), ("second", 3)):
        guard.predict_to_csv(write_folder(Path(lot), stripes(count, 0)), "verdicts.csv")
    assert len(read_csv("verdicts.csv")) == 3 and len(read_csv("earlier/1/verdicts.csv")) == 2
    assert json.loads(Path("earlier/1/verdicts.csv.json").read_text())["rows"] == 2


def test_the_record_names_the_guard_and_its_table(flags, cli, refusal):
    guard_id = protomask.load(GUARD).id
    assert f"Guard: {guard_id}" in cli(*flags, "--out", "a.csv").err
    assert json.loads(Path("a.csv.json").read_text()) == {
        "format_version": 1,
        "guard": guard_id,
        "table_sha256": hashlib.sha256(Path("a.csv").read_bytes()).hexdigest(),
        "rows": 41,
        "rejected": sum(row["is_ood"] == "True" for row in read_csv("a.csv")),
        "unreadable": 1,
    }
    Path("b.csv.json").write_text('{"mine": 1}')
    assert "is not replaced" in refusal(*flags, "--out", "b.csv")


def test_heic_without_its_extra_is_one_unreadable_file(flags, cli, refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "pi_heif", None)
    monkeypatch.delitem(Image.OPEN, "HEIF", raising=False)
    shutil.copy(FIXTURES / "halves.heic", "images/red/phone.heic")
    cli(*flags, "--out", "a.csv")
    *others, last = read_csv("a.csv")
    assert len(others) == 41 and "pip install '.[heic]'" in last["error"]
    assert "phone.heic" in refusal("predict", "images/red", "--guard", GUARD)


TWO_PROCESSES = ["--trainer.accelerator", "cpu", "--trainer.devices", 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "strategy", ["ddp_spawn", "{class_path: DDPStrategy, init_args: {start_method: fork}}"]
)
def test_a_strategy_that_spawns_gives_the_table(strategy, flags, cli):
    cli(*flags, "--out", "whole.csv")
    spread = [*TWO_PROCESSES, "--trainer.strategy", strategy]
    finish(ROOT / "predict.py", *flags[1:], *spread, "--out", "a.csv")
    assert Path("a.csv").read_bytes() == Path("whole.csv").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("broken", ["blue/000.png", "blue/015.png"], ids=["first", "second"])
def test_an_unreadable_image_on_either_process_gives_one_message(broken):
    folder = write_folder(Path("images"), *colour_images(40, 3))
    (folder / broken).write_bytes(b"broken")
    flags = [folder, "--guard", GUARD, "--batch-size", 4, *TWO_PROCESSES, "--out", "a.csv"]
    printed = finish(ROOT / "predict.py", *flags, status=2)
    assert printed.count("error: ") == 1 and broken in printed and "Traceback" not in printed
    assert len(list(Path(".a.csv.parts").glob("*.rows"))) == 1


STALLING_PLUGIN = """
import os, pathlib, time
from protomask.guard.deploying import batch_job

def write(path, content, write=batch_job.write):
    if os.environ.get("LOCAL_RANK") == "1":
        pathlib.Path("stalled").touch()
        time.sleep(60)
        pathlib.Path("outlived").touch()
    write(path, content)

batch_job.write = write
"""


@pytest.mark.slow
def test_the_second_process_ends_when_the_first_is_killed(flags):
    Path("stall.py").write_text(STALLING_PLUGIN)
    job = [*flags[1:], *TWO_PROCESSES, "--plugin", "stall.py", "--out", "a.csv"]
    with start(ROOT / "predict.py", *job) as first:
        while first.poll() is None and not Path("stalled").exists():
            time.sleep(0.1)
        first.kill()
        printed = first.stdout.read()  # This returns once the second has closed the pipe too.
    assert Path("stalled").exists() and not Path("outlived").exists(), printed
    assert "Traceback" not in printed
