"""What an evaluation leaves in its folder. Numbers are safe on disk before anything is drawn."""

import json
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from PIL import Image

from lightning_modules.ood import OODModule
from protomask.data.image_set import ImageSet
from protomask.data.sets import Sets
from protomask.detectors.registry import settings_of
from protomask.evaluation.evaluator import Scorer
from protomask.evaluation.results import FORMAT_VERSION, Results, to_csv
from protomask.files import check_writable, safe_name, set_aside, write
from protomask.reports import plots
from protomask.reports.events import write_events
from protomask.reports.page import write_page
from protomask.reports.tables import Table
from protomask_cli.options import BenchmarkOptions
from protomask_cli.recipes import to_yaml

#: Files that a run may write late or not at all. Earlier ones would be taken for its own.
OUTPUTS = ("differences.csv", "samples", "report.html", "tensorboard", "scores", "run.json")


def default_folder(ckpt: str | None, options: BenchmarkOptions) -> Path:
    """The folder is made now, so that a bad one fails before the long run."""
    path = Path(ckpt or options.arch or "model").absolute()
    name = path.parent.name if path.stem in ("weights", "last") else path.name.partition(".")[0]
    folder = Path(options.out or Path("runs", safe_name(name))).expanduser()
    check_writable(folder)
    return folder


@contextmanager
def replacing(folder: Path, also: Sequence[str] = ()) -> Iterator[Path]:
    """A place to write in. Once whole, its files move to `folder`, and earlier ones aside."""
    folder.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(".partial", ".", folder))
    try:
        yield staging
        names = [path.name for path in staging.iterdir()]
        if earlier := set_aside(folder, {*names, *also}):
            print(f"Moved the earlier results to {earlier}")
        for name in names:
            (staging / name).rename(folder / name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def save_numbers(
    folder: Path, results: Results, scorer: Scorer, module: OODModule, sets: Sets
) -> dict[str, Any]:
    """Scores, tables and the record of the run, which is returned."""
    record = _record(scorer, module, sets)
    results.save(folder)
    Table.of(results.rows, results.title).save(folder)
    write(folder / "run.json", json.dumps(record, indent=1) + "\n")
    for name, images in [*sets.tests.items(), ("train", sets.train)]:
        if images is not None and images.positions is not None:
            names = "".join(f"{images.name(index)}\n" for index in range(len(images)))
            place = "train.txt" if images is sets.train else f"test/{safe_name(name)}.txt"
            write(folder / "samples" / place, names)
    return record


def save_evaluation(
    folder: Path, results: Results, reference: str, scorer: Scorer, module: OODModule, sets: Sets
) -> None:
    with replacing(folder, OUTPUTS) as staging:
        record = save_numbers(staging, results, scorer, module, sets)
        resolved: dict[str, Any] = asdict(scorer.options) | {
            "settings": record["detectors"],
            "plugin": [],
        }
        resolved |= {"transform": record["transform"], "detectors": list(record["detectors"])}
        write(staging / "settings.yaml", settings := to_yaml(resolved))
        if differences := results.differences(reference):
            write(staging / "differences.csv", to_csv(differences))
    Table.of(results.rows, results.title).print()
    if results.accuracy is not None:
        print(f"ID accuracy: {100 * results.accuracy:.2f} %")

    def lookup(name: str, index: int) -> tuple[Image.Image, str]:
        images, predicted = sets.tests[name], int(module.scored[name].predicted[index])
        taken_for = module.classes[predicted] if module.classes else predicted
        return images.picture(index), f"{images.name(index)}, as {taken_for}"

    pictures = {"overlay": plots.overlays(results), "roc": plots.roc_curves(results)}
    write_page(folder / "report.html", results, reference, pictures, lookup, record, settings)
    write_events(folder / "tensorboard", results, pictures, record["model"], record["detectors"])
    print(f"Wrote {folder / 'results.csv'} and {folder / 'report.html'}")
    print(f"Histograms: tensorboard --logdir {folder / 'tensorboard'}")


def _record(scorer: Scorer, module: OODModule, sets: Sets) -> dict[str, Any]:
    def about(images: ImageSet, fingerprints: torch.Tensor) -> dict[str, Any]:
        return {
            "source": images.origin,
            "images": len(images),
            "skipped": list(images.skipped),
            "fingerprint": f"{int(fingerprints.sum()) % 2**64:016x}",
        }

    packages = ("protomask", "torch", "torchvision", "lightning", "torchmetrics", "pillow")
    return {
        "format_version": FORMAT_VERSION,
        "model": str(scorer.description),
        "weights_fingerprint": scorer.fingerprint,
        "transform": asdict(scorer.description.transform),
        "detectors": {label: settings_of(d) for label, d in module.panel.detectors.items()},
        "train": sets.train and about(sets.train, module.fitted_on),
        "sets": {
            n: about(images, module.scored[n].fingerprints) for n, images in sets.tests.items()
        },
        "device": f"{scorer.trainer.world_size} x {scorer.trainer.strategy.root_device.type}",
        "versions": {package: version(package) for package in packages},
    }
