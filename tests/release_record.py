"""Observes what a release's docs promise, both to record it and to compare with that record.

To record a release, run this file with the release's checkout as the only source of imports:

    PYTHONPATH=CHECKOUT python -P tests/release_record.py tests/fixtures/release_COMMIT
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import griffe
import numpy as np
import torch
import yaml
from lightning import Trainer

import datamodules
import lightning_modules
import protomask
from protomask_cli.main import COMMANDS, main
from tests.helpers import (
    FIXTURES,
    ROOT,
    colour_images,
    read_csv,
    stripes,
    write_fixture_inputs,
    write_folder,
)

CKPT = FIXTURES / "v1.ckpt"
MODEL = ["--ckpt", CKPT, "--train", "train.npz", "--id", "id.npz"]
#: The library makes these objects, and the docs never call their constructors.
NOT_CONSTRUCTED_BY_USERS = ("Guard", "Check", "Monitor", "Statistics")
#: By the name of its folder of scores, a detector with other settings than its defaults.
OTHER_SETTINGS = {"knn_k=50": "knn:k=50"}


def run(*arguments):
    """Run a command, and return what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    assert status == 0
    return printed.getvalue()


def parameters(name):
    """Return each parameter's name, kind and default. A required one has the default None."""
    found = []
    for parameter in inspect.signature(pkgutil.resolve_name(name)).parameters.values():
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        found.append([parameter.name, parameter.kind.name, default])
    return found


def flags(command):
    """Return the flags that a command's help lists. Those it only mentions do not count."""
    entries = re.findall(r"^  (-\S.*?)(?:  |$)", run(command, "--help"), re.MULTILINE)
    return sorted(re.findall(r"--[a-z][\w-]*", " ".join(entries)))


def flag_defaults(command):
    settings = yaml.safe_load(run(command, "--print-config"))
    return {name: repr(value) for name, value in settings.items()}


def write_inputs():
    write_fixture_inputs()
    write_folder(Path("new"), np.concatenate([colour_images(3, 5)[0], stripes(2, 6)]))
    write_folder(Path("more"), *colour_images(90, 7))


def written_files():
    """Run the commands that write files. Return each file's name, with its header if it is CSV."""
    sets = ["--ood", "stripes.npz", "--bootstrap", 20, "--limit", 20]
    run("evaluate", *MODEL, *sets, "--detectors", "msp", "himplos", "--out", "out/a")
    run("study", "ablation", "tune", *MODEL, *sets, "--out", "out/b")
    run("train", "--train", "train.npz", "--arch", "densenet", "--depth", 10, "--epochs", 1)
    run("calibrate", *MODEL, "--out", "out/a.guard")
    run("learn", "more", "--ckpt", CKPT, "--out", "out/learnt")
    run("embed", "new", "--ckpt", CKPT, "--out", "out/features.npz")
    guard = ["--guard", "out/a.guard"]
    run("check", *guard, "--id", "more", "--ood", "stripes.npz", "--report", "out/check.html")
    run("predict", "new", *guard, "--out", "out/verdicts.csv")
    run("predict", "new", *guard, "--report", "out/verdicts.html")
    files = {}
    for path in sorted([*Path("out").rglob("*"), *Path("checkpoints").rglob("*")]):
        if path.name.startswith("events."):  # TensorBoard adds the time and the host
            files[path.with_name("events.*").as_posix()] = []
        elif path.suffix == ".csv":
            files[path.as_posix()] = list(read_csv(path)[0])
        elif path.is_file() and not path.name.startswith("."):
            files[path.as_posix()] = []
    return files


def scores():
    """Return every detector's scores of the same five images, as `evaluate` writes them."""
    detectors = ["all", "odin", *OTHER_SETTINGS.values()]
    run("evaluate", *MODEL, "--ood", "stripes.npz", "--detectors", *detectors, "--out", "scored")
    return {path.parent.name: np.load(path) for path in Path("scored/scores").glob("*/stripes.npy")}


def printed_verdicts():
    run("calibrate", *MODEL, "--detector", "himplos", "--out", "a.guard")
    predict = ["predict", "new", "--guard", "a.guard"]
    return {
        "table": run(*predict),
        "--csv": run(*predict, "--csv"),
        "--json": run(*predict, "--json"),
    }


def examples():
    """Return an object of each class that has documented attributes, by the class's name."""
    guard = protomask.fit(CKPT, "train.npz", "himplos")
    guard.calibrate("id.npz", ood=["stripes.npz"])
    results = protomask.evaluate(
        CKPT, "train.npz", "id.npz", ["stripes.npz"], detectors=["msp"], bootstrap=0
    )
    verdict = guard(sorted(Path("new").iterdir()))
    monitor = guard.monitor()
    monitor.update(verdict)
    rows = np.random.default_rng(0).normal(size=(30, 4))
    return {
        "protomask.Guard": guard,
        "protomask.Results": results,
        "protomask.Check": guard.check("more", ["stripes.npz"], min_caught=0.9),
        "protomask.Monitor": monitor,
        "protomask.Verdict": verdict,
        "protomask.OODMetrics": results["msp", "stripes"],
        "protomask.Novelty": protomask.Novelty().fit(rows),
        "protomask.Transform": guard.transform,
        "protomask.Features": protomask.Features(torch.ones(1, 2), torch.zeros(1, 3)),
        "datamodules.ImageDataModule": datamodules.ImageDataModule(Path("more").resolve()),
        "lightning_modules.ClassifierModule": lightning_modules.ClassifierModule(
            "densenet", depth=10
        ),
        "lightning_modules.OODModule": _tested_module(),
        **_seen_by_a_detector(),
    }


def _tested_module():
    module = lightning_modules.OODModule(CKPT, detectors=["msp"])
    data = datamodules.OODDataModule(train="train.npz", id="id.npz", ood=["stripes.npz"])
    trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    trainer.test(module, datamodule=data, verbose=False)
    return module


def _seen_by_a_detector():
    """Return a user's own detector, and the statistics that it is fitted from."""
    seen = {}

    class Observer(protomask.Detector):
        def fit(self, statistics):
            seen["protomask.Statistics"] = statistics
            seen["protomask.Detector"] = self

        def forward(self, features):
            return features.logits.amax(dim=1)

    protomask.register("observer")(Observer)
    protomask.fit(CKPT, "train.npz", "observer")
    return seen


def leaves(value, path=""):
    """Flatten a value to its numbers and texts, by their path within it. Times are left out."""
    if path.endswith("seconds"):
        return {}
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return {path: value}
    if isinstance(value, protomask.Results):  # not all of its fields are documented
        parts = {"scores": value.scores}
    elif dataclasses.is_dataclass(value):
        parts = dataclasses.asdict(value)
    elif hasattr(value, "_asdict"):
        parts = value._asdict()
    elif isinstance(value, Mapping):
        parts = value
    elif isinstance(value, list | tuple):
        parts = {"length": len(value), **dict(enumerate(value[:5]))}
    else:
        return {}
    found = {}
    for key, part in parts.items():
        found |= leaves(part, f"{path}/{key}")
    return found


def documented_names():
    """Return the callables and the attributes that the site shows for docs/api.md."""
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    callables = []
    attributes = []
    for name, listed in re.findall(r"^::: (\S+)(?:\s+options:\s+members: (.+))?", page, re.M):
        package, _, own_name = name.partition(".")
        shown = griffe.load(package, search_paths=[ROOT])[own_name].final_target
        is_exception = own_name.endswith(("Error", "Warning"))
        if own_name not in NOT_CONSTRUCTED_BY_USERS and not is_exception:
            callables.append(name)
        if not shown.is_class:
            continue
        if listed:
            members = yaml.safe_load(listed) or []
        else:
            members = [key for key, member in shown.members.items() if member.has_docstring]
        for member in members:
            if member.startswith("_"):
                continue
            is_method = callable(getattr(pkgutil.resolve_name(name), member, None))
            (callables if is_method else attributes).append(f"{name}.{member}")
        for section in shown.docstring.parse("google"):
            if section.kind is griffe.DocstringSectionKind.attributes:
                attributes += [f"{name}.{attribute.name}" for attribute in section.value]
    return callables, attributes


def attribute(objects, name):
    owner, _, member = name.rpartition(".")
    return leaves(getattr(objects[owner], member), member)


def record(folder):
    folder.mkdir()  # an existing record is never replaced
    callables, attributes = documented_names()
    write_inputs()
    np.savez(folder / "scores.npz", **scores())
    interface = {
        "signatures": {name: parameters(name) for name in callables},
        "flags": {command: flags(command) for command in COMMANDS},
        "flag_defaults": {command: flag_defaults(command) for command in COMMANDS},
        "outputs": written_files(),
        "verdicts": printed_verdicts(),
    }
    objects = examples()
    interface["attributes"] = {name: attribute(objects, name) for name in attributes}

    sections = []
    for title, entries in interface.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        sections.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    text = "{\n" + ",\n".join(sections) + "\n}\n"
    (folder / "interface.json").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        record(target)
