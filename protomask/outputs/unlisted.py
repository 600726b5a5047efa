"""Recognising the outputs in a folder without a manifest, by their content.

Such a folder was written before there were manifests, or was copied without its hidden files.
"""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from protomask.files import has_signature, matches, safe_label, safe_name

#: The plots that the studies draw, each as a PNG and a PDF file.
STUDY_PLOTS = ("clip", "masking_percentile", "comparison", "cosine", "weights", "tsne")

_EVALUATION_PLOTS = ("overlay", "roc", "risk_coverage", "checkpoints")
_RESULTS = rb"detector,ood_set,fpr95,auroc,[^\n]*fpr95_ood_positive"
_VALIDATION = rb"[^\n]*margin,[^\n]*detector,[^\n]*chosen[,\n]"
_ARRAY = rb"\x93NUMPY"
_EVENTS = rb".{21,24}brain\.Event:2"
_PDF = rb"%PDF.*/Creator \(Matplotlib"
_PNG = rb"\x89PNG"
_ANYTHING = rb""


def unlisted_outputs(folder: Path) -> list[Path]:
    """Guess which files in `folder` were written by protomask, from their names and content.

    protomask normally lists its outputs in a manifest file. This is the fallback for a folder that
    has no manifest. It recognises the outputs of evaluations, studies and training runs.
    """
    expected = [*_of_results(folder), *_of_tuning(folder), *_of_training(folder)]
    return [file for file, content in expected if matches(content, file)]


def is_unsigned_plot(file: Path) -> bool:
    """Return whether the file is a PNG plot written by an older release of protomask.

    Older releases did not put "protomask" in the PNG metadata. So the file must have the name of
    one of protomask's plots, and its folder must also hold the plot as a PDF and a `results.csv`.
    """
    return (
        file.stem in STUDY_PLOTS
        and matches(_RESULTS, file.with_name("results.csv"))
        and matches(_PDF, file.with_suffix(".pdf"))
    )


def _of_results(folder: Path) -> Iterator[tuple[Path, bytes]]:
    """Yield a `(path, regex)` pair for each file that an evaluation may have written in `folder`.

    The caller matches the regex against the file's content, to confirm that protomask wrote it.
    """
    table = folder / "results.csv"
    if not matches(_RESULTS, table):
        return
    # Some paths contain the names of detectors and datasets, which the table supplies.
    reader = csv.DictReader(io.StringIO(table.read_text("utf-8", "replace")), restval="")
    rows = list(reader)
    columns = reader.fieldnames or ()
    shifted = [name.removeprefix("rejected_") for name in columns if name.startswith("rejected_")]
    novel = [_unquoted(row["ood_set"]) for row in rows]
    sets = {safe_name(name) for name in ["id", *novel, *shifted]}
    detectors = {safe_label(_unquoted(row["detector"])) for row in rows}

    yield table, _RESULTS
    yield folder / "results.md", rb"\| FPR95 / AUROC \|"
    yield folder / "results.tex", rb"% Needs \\usepackage\{booktabs\}"
    yield folder / "differences.csv", rb"detector,reference,ood_set,"
    yield folder / "validation.csv", _VALIDATION
    yield folder / "run.json", rb'\{\s+"format_version".*"weights_fingerprint"'
    yield folder / "settings.yaml", _with_keys("bootstrap", "jpeg_decoder", "tuned", "settings")
    yield folder / "labels/id.npy", _ARRAY
    yield folder / "samples/train.txt", _ANYTHING
    for name in sets:
        yield folder / f"samples/test/{name}.txt", _ANYTHING
        yield folder / f"predictions/{name}.npy", _ARRAY
        for detector in detectors:
            yield folder / f"scores/{detector}/{name}.npy", _ARRAY
    for name in _EVALUATION_PLOTS:
        yield folder / f"figures/{name}.pdf", _PDF
    for name in STUDY_PLOTS:
        yield folder / f"{name}.pdf", _PDF
        if is_unsigned_plot(folder / f"{name}.png"):
            yield folder / f"{name}.png", _PNG
    for run in ["", *detectors]:
        for file in (folder / "tensorboard" / run).glob("events.out.tfevents.*"):
            yield file, _EVENTS


def _of_tuning(folder: Path) -> Iterator[tuple[Path, bytes]]:
    if matches(_VALIDATION, folder / "validation.csv"):
        yield folder / "validation.csv", _VALIDATION
        yield folder / "settings.yaml", rb"settings:\n  himplos: \{p: [^\n]*\}\n\Z"


def _of_training(folder: Path) -> Iterator[tuple[Path, bytes]]:
    """Yield a `(path, regex)` pair for each settings or log file of a training run in `folder`.

    The caller matches the regex against the file's content, to confirm that protomask wrote it.
    """
    recipe = _with_keys("resume", "out", "milestones", "data_root", "jpeg_decoder", "trainer")
    events = list(folder.glob("curves/events.out.tfevents.*"))
    has_run = has_signature("checkpoint", folder / "last.ckpt")
    has_weights = has_signature("checkpoint", folder / "weights.ckpt")
    # A run that stopped early may have TensorBoard logs but no checkpoint.
    if has_run or has_weights or events:
        yield folder / "recipe.yaml", recipe
    if has_run or matches(recipe, folder / "recipe.yaml"):
        yield folder / "curves/hparams.yaml", _ANYTHING
        for file in events:
            yield file, _EVENTS


def _with_keys(*keys: str) -> bytes:
    """Return a regular expression that matches a YAML file with all of these top-level keys."""
    return "".join(rf"(?=(.*\n)?{key}:)" for key in keys).encode()


def _unquoted(cell: str) -> str:
    """Undo the escaping of a CSV cell, so that `'=name` becomes `=name`.

    protomask adds the apostrophe when it writes the cell, to stop spreadsheets from treating the
    text as a formula.
    """
    return re.sub(r"^'(?=\s*[-=+@])", "", cell)
