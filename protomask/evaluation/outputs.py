"""Writing an evaluation's output folder. The numbers are saved before any plot is drawn."""

import json
from collections.abc import Collection, Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from PIL import Image

from protomask import __version__
from protomask.data.fingerprints import weights_fingerprint
from protomask.data.sets import Sets
from protomask.detectors.registry import settings_of
from protomask.detectors.specs import DetectorChoice
from protomask.engine.scorer import Scorer
from protomask.errors import warnings_so_far
from protomask.evaluation.conclusion import conclude, guard_command
from protomask.evaluation.report.events import write_events
from protomask.evaluation.report.figures import figures_of
from protomask.evaluation.report.page import write_page
from protomask.evaluation.results import FORMAT_VERSION, Results, to_csv
from protomask.evaluation.set_record import set_record
from protomask.evaluation.tuning import Tuning
from protomask.files import content_hash, safe_name, write
from protomask.log import log
from protomask.models.hardware import device_of
from protomask.outputs.folders import are_replaceable, replacing
from protomask.outputs.ownership import Manifest, list_files
from protomask.reports.text import to_yaml, wrapped

#: The files and subfolders that `save_numbers` may write.
NUMBERS = (
    *("results.csv", "results.md", "results.tex", "run.json"),
    *("samples", "scores", "predictions", "labels"),
)
#: Everything that an evaluation may write. An earlier run's files of these names are moved aside,
#: so that they are not mistaken for the new run's.
OUTPUTS = (
    *NUMBERS,
    *("settings.yaml", "differences.csv", "validation.csv"),
    *("report.html", "tensorboard", "figures"),
)


class Report(NamedTuple):
    """The details of an evaluation run that go into its report, such as its title and settings."""

    title: str
    #: Whether the caller chose the reference detector. If not, the page shows the mistakes of the
    #: best detector.
    is_chosen: bool
    #: The settings that are saved with the run. For a command, they are enough to repeat the run.
    settings: Mapping[str, Any]
    #: The flags that name code to run. None for a call from Python.
    code_flags: Mapping[str, Any] | None
    choice: DetectorChoice
    tuning: Tuning | None


def save_numbers(
    folder: Path, results: Results, scorer: Scorer, sets: Sets, tuning: Tuning | None = None
) -> dict[str, Any]:
    """Write the scores, the tables and run.json to `folder`, and return run.json's content."""
    record = _record(scorer, sets)
    if tuning:
        record["tuning"] = tuning.record
    results.save(folder)
    write(folder / "run.json", json.dumps(record, indent=1) + "\n")
    for name, images in [*sets.tests.items(), ("train", sets.train)]:
        if images and images.positions is not None:
            names = "".join(f"{_one_line(images.name(index))}\n" for index in range(len(images)))
            place = "train.txt" if images is sets.train else f"test/{safe_name(name)}.txt"
            write(folder / "samples" / place, names)
    return record


def _one_line(name: str) -> str:
    """Make an image's name fit on one line of a text file that lists one name per line.

    A name that contains a line break is encoded as a JSON string. Other names are unchanged.
    """
    return name if name.splitlines() == [name] else json.dumps(name)


def list_subfolders(folder: Path, subfolders: Collection[str]) -> None:
    """Record which subfolders hold the results that the combined table in `folder` was made of."""
    tables = [f"{name}/results.csv" for name in subfolders]
    list_files(folder, {table: content_hash(folder / table) for table in tables})


def outdated_outputs(folder: Path, current_subfolders: Collection[str] = ()) -> list[str]:
    """Return the names of the files and folders that a new evaluation in `folder` makes outdated.

    If the earlier evaluation had several checkpoints, its results in their subfolders are among
    these. A subfolder is left alone if it is in `current_subfolders`, or if the user has changed
    its results since.
    """
    names, manifest = list(OUTPUTS), Manifest(folder)
    for listed in map(PurePosixPath, manifest.hashes):
        subfolder, table = str(listed.parent), folder / listed
        if listed.name != "results.csv" or subfolder in (".", *current_subfolders):
            continue
        outputs = [f"{subfolder}/{name}" for name in OUTPUTS]
        if table.exists() and manifest.lists(table) and are_replaceable(folder, outputs):
            names += outputs
    return names


def save_evaluation(
    folder: Path, results: Results, scorer: Scorer, sets: Sets, report: Report
) -> None:
    reference = str(results.reference)
    with replacing(folder, outdated_outputs(folder)) as staging:
        record = save_numbers(staging, results, scorer, sets, report.tuning)
        specs = [report.choice.spec_of(label) for label in results.scores]
        resolved: dict[str, Any] = {"detectors": specs, "settings": record["detectors"]}
        # The tuned values are in the saved settings, so a repeated run needs no validation sets.
        if report.tuning:
            resolved |= {"val_id": None, "val_ood": None}
        if report.is_chosen:
            resolved |= {"reference": reference}
        settings = to_yaml({**report.settings, **resolved, "transform": record["transform"] or {}})
        write(staging / "settings.yaml", settings)
        if len(results.scores) > 1:
            write(staging / "differences.csv", to_csv(results.differences(reference)))
        if report.tuning:
            write(staging / "validation.csv", to_csv(report.tuning.rows))

    best, findings = conclude(results)
    if report.tuning:
        findings.append(report.tuning.summary)
    shown = reference if report.is_chosen else best
    label = report.choice.tuned.get(best, best)
    command = f"protomask.fit(model, train, {label!r}).calibrate(held_out)"
    if report.code_flags is not None:
        command = guard_command(label, {**report.settings, **report.code_flags}, folder)

    def lookup(name: str, index: int) -> tuple[Image.Image, str]:
        images, predicted = sets.tests[name], int(scorer.scored[name].predicted[index])
        taken_for = classes[predicted] if (classes := scorer.backbone.classes) else predicted
        return images.image(index), f"{images.name(index)}, as {taken_for}"

    images, pdfs = figures_of(results, scorer.backbone.cache)
    texts = {"title": report.title, "findings": findings, "command": command, "settings": settings}
    about = record | {"is_command": report.code_flags is not None}
    with replacing(folder) as staging:
        for kind, content in pdfs.items():
            write(staging / "figures" / f"{kind}.pdf", content)
        write_page(staging / "report.html", results, shown, images, lookup, run=about, **texts)
        write_events(staging / "tensorboard", results, images, record["model"], record["detectors"])
    log(f"\n{wrapped([report.title, *findings])}\nTo make its guard:\n  {command}")
    log(f"\n{results.text(styled=True)}")
    log(f"Wrote {folder / 'results.csv'} and {folder / 'report.html'}")
    log(f"Histograms: tensorboard --logdir {folder / 'tensorboard'}")


def _record(scorer: Scorer, sets: Sets) -> dict[str, Any]:
    """Return the content of run.json, which describes the run's model, datasets and software."""
    backbone = scorer.backbone
    packages = ("torch", "torchvision", "lightning", "torchmetrics", "pillow")
    return {
        "format_version": FORMAT_VERSION,
        "model": str(backbone.spec or type(backbone.model).__name__),
        "weights_fingerprint": weights_fingerprint(backbone.model),
        "transform": asdict(backbone.transform) if backbone.transform else None,
        "detectors": {label: settings_of(d) for label, d in scorer.detector_set.detectors.items()},
        "train": set_record(sets.train, scorer.fitted_on) if sets.train else None,
        "sets": {
            name: set_record(images, scorer.scored[name].fingerprints)
            for name, images in sets.tests.items()
        },
        "device": f"{scorer.processes} x {device_of(backbone.model).type}",
        "backbone_path": backbone.extractor.paths_taken(),
        "warnings": warnings_so_far(),
        "versions": {"protomask": __version__}
        | {package: version(package) for package in packages},
    }
