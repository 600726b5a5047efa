"""What each release's docs showed, and its scores. Never regenerate fixtures/release_*."""

import inspect
import json
import operator
import re
from pathlib import Path

import numpy as np
import pytest

import lightning_modules
import protomask
from tests.helpers import (
    FIXTURES,
    colour_images,
    read_csv,
    stripes,
    write_fixture_inputs,
    write_folder,
)

RECORDS = {name: FIXTURES / f"release_{name}" for name in ("69b2d62", "53a8a15")}
RELEASES = {
    name: json.loads((folder / "interface.json").read_text(encoding="utf-8"))
    for name, folder in RECORDS.items()
}
MODEL = ["--ckpt", FIXTURES / "v1.ckpt", "--train", "train.npz", "--id", "id.npz"]


def public(name):
    home = lightning_modules if name.startswith("OODCallback") else protomask
    return operator.attrgetter(name)(home)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def each(key):
    return [(release, entry) for release, record in RELEASES.items() for entry in record[key]]


@pytest.mark.parametrize(("release", "name"), each("signatures"))
def test_signatures_only_gain_optional_arguments(release, name):
    old, new = RELEASES[release]["signatures"][name], parameters(public(name))
    if name == "fit":  # the changelog has this change of its default
        new[2][2] = "'himplos'"
    required = {name for name, _, default in old if default is None}  # these may gain a default
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    in_order = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    assert new[: len(in_order)] == in_order and all(parameter in new for parameter in old)
    assert all(parameter[2] is not None for parameter in new if parameter not in old)


@pytest.mark.parametrize(("release", "command"), each("flags"))
def test_help_lists_every_flag(release, command, cli):
    listed = re.findall(r"--[a-z][\w-]*", cli(command, "--help").out)
    assert set(RELEASES[release]["flags"][command]) <= set(listed)


def test_what_the_commands_write(cli):
    write_fixture_inputs()
    sets = ["--ood", "stripes.npz", "--bootstrap", 20]
    cli("evaluate", *MODEL, *sets, "--limit", 20, "--detectors", "msp", "himplos", "--out", "out/a")
    cli("study", "ablation", "tune", *MODEL, *sets, "--limit", 20, "--out", "out/b")
    cli("train", "--train", "train.npz", "--arch", "densenet", "--depth", 10, "--epochs", 1)
    cli("calibrate", *MODEL, "--out", "out/a.guard")
    for record in RELEASES.values():
        assert [name for name in record["outputs"] if not Path(name).exists()] == []
        for name, header in record["headers"].items():
            assert list(read_csv(name)[0])[: len(header)] == header
    assert protomask.load("out/a.guard").detector == "consensus"


def test_every_detectors_scores(cli):
    write_fixture_inputs()
    records = [np.load(folder / "scores.npz") for folder in RECORDS.values()]
    detectors = ["--detectors", "all", "odin", "--settings.knn.k", 50]  # the default, then
    cli("evaluate", *MODEL, "--ood", "stripes.npz", *detectors, "--out", "out")
    old = protomask.load(FIXTURES / "v1.guard")
    images, labels = colour_images(30, 0)
    train = [(images.transpose(0, 3, 1, 2), labels)]
    for name, expected in [pair for record in records for pair in record.items()]:
        label = "knn:k=50" if name == "knn" else name
        guard = protomask.fit(old.model, train, label, transform=old.transform)
        in_python = guard.score(stripes(5, 2).transpose(0, 3, 1, 2))
        for found in (np.load(f"out/scores/{name}/stripes.npy"), in_python):
            np.testing.assert_allclose(found, expected, rtol=2e-3, err_msg=name)
    assert list(map(len, records)) == [21, 22]


def test_what_predict_prints(cli):
    write_fixture_inputs()
    write_folder(Path("new"), np.concatenate([colour_images(3, 5)[0], stripes(2, 6)]))
    cli("calibrate", *MODEL, "--detector", "himplos", "--out", "a.guard")
    for form, expected in RELEASES["53a8a15"]["verdicts"].items():
        flags = [] if form == "table" else [form]
        printed = cli("predict", "new", "--guard", "a.guard", *flags).out
        assert rounded(printed) == rounded(expected)


def rounded(text):
    return re.sub(r"\d+\.\d{5,}", lambda number: f"{float(number[0]):.4g}", text)
