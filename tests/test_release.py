"""What the last release's docs showed keeps working. Never regenerate fixtures/release_*."""

import contextlib
import json
import re

import numpy as np
import pytest

import protomask
from protomask.detectors.base import DETECTORS
from tests import release_record as observe
from tests.helpers import FIXTURES, colour_images, stripes

RECORD = FIXTURES / "release_0a841c1"
RELEASE = json.loads((RECORD / "interface.json").read_text(encoding="utf-8"))

#: The defaults that the changelog says have changed since the release. A key is a function or a
#: command, and its parameter. The value is the `repr` of the new default.
CHANGED_DEFAULTS = {}


def expected_default(owner, parameter, released):
    return CHANGED_DEFAULTS.get((owner, parameter), released)


def test_each_listed_change_of_a_default_is_one():
    released = {}
    for name, parameters in RELEASE["signatures"].items():
        released |= {(name, parameter): default for parameter, _, default in parameters}
    for command, defaults in RELEASE["flag_defaults"].items():
        released |= {(command, flag): default for flag, default in defaults.items()}
    really_changed = {key: new for key, new in CHANGED_DEFAULTS.items() if new != released[key]}
    assert really_changed == CHANGED_DEFAULTS


@pytest.mark.parametrize("name", RELEASE["signatures"])
def test_signatures_only_gain_optional_arguments(name):
    old = RELEASE["signatures"][name]
    new = observe.parameters(name)
    kinds = {parameter: kind for parameter, kind, _ in new}
    defaults = {parameter: default for parameter, _, default in new}

    positional = [parameter for parameter, kind, _ in old if kind.startswith("POSITIONAL")]
    assert list(kinds)[: len(positional)] == positional

    for parameter, kind, default in old:
        assert kinds.get(parameter) == kind, parameter
        if default is not None:  # a required parameter may gain a default
            assert defaults[parameter] == expected_default(name, parameter, default), parameter

    added = kinds.keys() - {parameter for parameter, _, _ in old}
    for parameter in added:
        assert defaults[parameter] is not None or kinds[parameter].startswith("VAR_"), parameter


def test_the_error_and_the_warning_keep_their_bases():
    assert issubclass(protomask.InputError, ValueError)
    assert issubclass(protomask.ProtomaskWarning, UserWarning)


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("release")):
        observe.write_inputs()
        objects = observe.examples()
    del DETECTORS["observer"]
    return objects


@pytest.mark.parametrize("name", RELEASE["attributes"])
def test_attributes_keep_their_values(name, examples):
    found = observe.attribute(examples, name)  # this fails if the attribute is gone
    for path, expected in RELEASE["attributes"][name].items():
        if isinstance(expected, float):
            expected = pytest.approx(expected, rel=2e-3, abs=1e-5)
        assert found[path] == expected, path


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_help_lists_every_flag(command):
    assert set(RELEASE["flags"][command]) <= set(observe.flags(command))


@pytest.mark.parametrize("command", RELEASE["flag_defaults"])
def test_flags_keep_their_defaults(command):
    found = observe.flag_defaults(command)
    for flag, default in RELEASE["flag_defaults"][command].items():
        assert found[flag] == expected_default(command, flag, default), flag


def test_what_the_commands_write():
    observe.write_inputs()
    written = observe.written_files()
    assert RELEASE["outputs"].keys() - written.keys() == set()
    for name, header in RELEASE["outputs"].items():
        assert written[name][: len(header)] == header, name


def test_every_detectors_scores():
    observe.write_inputs()
    from_the_command = observe.scores()
    stored = protomask.load(FIXTURES / "v1.guard")
    images, labels = colour_images(30, 0)
    train = [(images.transpose(0, 3, 1, 2), labels)]
    for name, expected in np.load(RECORD / "scores.npz").items():
        detector = observe.OTHER_SETTINGS.get(name, name)
        guard = protomask.fit(stored.model, train, detector, transform=stored.transform)
        from_python = guard.score(stripes(5, 2).transpose(0, 3, 1, 2))
        np.testing.assert_allclose(from_the_command[name], expected, rtol=2e-3, err_msg=name)
        np.testing.assert_allclose(from_python, expected, rtol=2e-3, err_msg=name)


def test_what_predict_prints():
    observe.write_inputs()
    printed = observe.printed_verdicts()
    for form, expected in RELEASE["verdicts"].items():
        assert rounded(printed[form]) == rounded(expected)


def rounded(text):
    return re.sub(r"\d+\.\d{5,}", lambda number: f"{float(number[0]):.4g}", text)
