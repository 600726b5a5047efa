"""What release 69b2d62 did, as it recorded it in fixtures/release_69b2d62. Never regenerate that.

Later releases may add names, arguments, flags and files. They may not drop or change any.
"""

import inspect
import json
import operator
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import yaml

import lightning_modules
import protomask
from tests.helpers import FIXTURES, colour_images, read_csv, stripes, write_fixture_inputs

RECORD = FIXTURES / "release_69b2d62"
RELEASE = json.loads((RECORD / "interface.json").read_text(encoding="utf-8"))
MODEL = ["--ckpt", FIXTURES / "v1.ckpt", "--train", "train.npz", "--id", "id.npz"]


def public(name):
    home = lightning_modules if name.startswith("OODCallback") else protomask
    return operator.attrgetter(name)(home)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def test_the_public_names():
    assert set(RELEASE["all"]) <= set(protomask.__all__)
    for name in RELEASE["attributes"]:
        assert public(name) is not None


@pytest.mark.parametrize("name", RELEASE["signatures"])
def test_signatures_only_gain_optional_arguments(name):
    old, new = RELEASE["signatures"][name], parameters(public(name))
    in_order = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    assert new[: len(in_order)] == in_order and all(parameter in new for parameter in old)
    assert all(parameter[2] is not None for parameter in new if parameter not in old)


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_help_lists_every_flag(command, cli):
    listed = re.findall(r"--[a-z][\w-]*", cli(command, "--help").out)
    assert set(RELEASE["flags"][command]) <= set(listed)


@pytest.mark.parametrize("line", RELEASE["spellings"])
def test_every_spelling_means_what_it_did(line, cli):
    for name, text in RELEASE["files"].items():
        Path(name).write_text(text, encoding="utf-8")
    command, *words = shlex.split(line)
    found = yaml.safe_load(cli(command, "--print-config", *words).out)
    expected = RELEASE["spellings"][command] | RELEASE["spellings"][line]
    assert {key: found[key] for key in expected} == expected


def test_what_the_commands_write(cli):
    write_fixture_inputs()
    sets = ["--ood", "stripes.npz", "--bootstrap", 20]
    cli("evaluate", *MODEL, *sets, "--limit", 20, "--detectors", "msp", "himplos", "--out", "out/a")
    cli("study", "ablation", "tune", *MODEL, *sets, "--limit", 20, "--out", "out/b")
    cli("train", "--train", "train.npz", "--arch", "densenet", "--depth", 10, "--epochs", 1)
    cli("calibrate", *MODEL, "--out", "out/a.guard")
    assert [name for name in RELEASE["outputs"] if not Path(name).exists()] == []
    for name, header in RELEASE["headers"].items():
        assert list(read_csv(name)[0])[: len(header)] == header
    assert protomask.load("out/a.guard").detector == "himplos"


def test_every_detectors_scores(cli):
    write_fixture_inputs()
    recorded = np.load(RECORD / "scores.npz")
    cli("evaluate", *MODEL, "--ood", "stripes.npz", "--detectors", "all", "odin", "--out", "out")
    old = protomask.load(FIXTURES / "v1.guard")
    images, labels = colour_images(30, 0)
    train = [(images.transpose(0, 3, 1, 2), labels)]
    for name, expected in recorded.items():
        guard = protomask.fit(old.model, train, name, transform=old.transform)
        in_python = guard.score(stripes(5, 2).transpose(0, 3, 1, 2))
        for found in (np.load(f"out/scores/{name}/stripes.npy"), in_python):
            np.testing.assert_allclose(found, expected, rtol=2e-3, err_msg=name)
    assert len(recorded) == 21
