"""The image sets of a run: chosen from the benchmark and the flags, and all opened up front."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lightning_modules.ood import OODModule
from protomask.data import catalogue
from protomask.data.benchmarks import BENCHMARKS, Benchmark, benchmark
from protomask.data.fingerprints import ACCIDENTAL_OVERLAP, shared_count
from protomask.data.image_set import ImageSet
from protomask.detectors.scores import warn_if_near_chance
from protomask.detectors.specs import TITLES
from protomask.errors import InputError, unknown, warn
from protomask.evaluation.evaluator import Scorer
from protomask.evaluation.results import AVERAGES, Results
from protomask.files import fold
from protomask_cli.models import sources
from protomask_cli.options import BenchmarkOptions, ScoringOptions


@dataclass(frozen=True)
class Sets:
    train: ImageSet | None
    #: `id`, then the OOD sets.
    tests: dict[str, ImageSet]
    groups: dict[str, list[str]]
    titles: dict[str, str]
    notes: dict[str, str]


def chosen_benchmark(options: ScoringOptions, scorer: Scorer) -> Benchmark | None:
    if options.benchmark:
        return benchmark(options.benchmark)
    return BENCHMARKS.get(scorer.description.dataset or "")


def id_source(flag: str, options: ScoringOptions, scorer: Scorer) -> str:
    """`train` or `id`: the flag, else the benchmark's."""
    if source := getattr(options, flag) or getattr(chosen_benchmark(options, scorer), flag, None):
        return source
    raise InputError(f"No benchmark belongs to this checkpoint. Give --{flag} SRC.")


def open_train(options: ScoringOptions, scorer: Scorer) -> ImageSet:
    source = catalogue.training_split(id_source("train", options, scorer))
    return scorer.aligned(sources(options).open(source, options.train_limit, options.seed))


def open_sets(
    options: BenchmarkOptions, scorer: Scorer, needs_train: bool, required: bool = True
) -> Sets:
    """Every set is tried, and all that fail are reported together.

    Test sets that are not `required` are taken where they are at hand, and never downloaded.
    """
    published = chosen_benchmark(options, scorer)
    groups = _ood_sources(options, published)
    if required and not groups:
        raise InputError("There is no OOD set to evaluate on. Give --ood NAME=SRC.")
    wanted = {"id": id_source("id", options, scorer)} if required or options.id or published else {}
    wanted |= {name: source for group in groups.values() for name, source in group.items()}
    opener = sources(options) if required else replace(sources(options), download=False)
    train, tests, problems = None, {}, []
    try:
        train = open_train(options, scorer) if needs_train else None
    except InputError as error:
        problems.append(str(error))
    for name, source in wanted.items():
        try:
            images = opener.open(source, options.limit, options.seed)
            tests[name] = scorer.aligned(images) if name == "id" else images
        except InputError as error:
            if required:
                problems.append(
                    f"{error}" + f" To leave the set out: --skip {name}" * (name != "id")
                )
    if problems:
        raise InputError("\n".join(problems))

    notes = {name: note for name, images in tests.items() if (note := shortfall(images))}
    if published:
        for average, full in zip(AVERAGES, (published.ood, published.near_ood), strict=True):
            present = groups.get(average, {})
            if present and full and present.keys() != full.keys():
                count = len(present.keys() & full.keys())
                others = f" and {len(present) - count} other" * (count < len(present))
                notes[average] = f"over {count} of the benchmark's {len(full)} sets{others}"
    titles = {name: entry.title for name, entry in catalogue.CATALOGUE.items()} | TITLES
    titles |= {"id": "ID", "average": "Average", "average_near": "Near average"}
    for name, images in [*([("train", train)] if train else []), *tests.items()]:
        scorer.say(
            f"Set {name}: {shortfall(images) or f'{len(images):,} images'} ({images.origin})"
        )
    return Sets(train, tests, {key: list(group) for key, group in groups.items()}, titles, notes)


def shortfall(images: ImageSet) -> str:
    """How the set differs from the whole, published one; empty if it does not."""
    parts = []
    if images.published_size not in (None, len(images)):
        parts.append(
            f"{len(images):,} images, where the published set has {images.published_size:,}"
        )
    elif images.sampled:
        parts.append(f"a sample of {len(images):,} images")
    if images.skipped:
        parts.append(f"{len(images.skipped):,} unreadable skipped")
    return "; ".join(parts)


def results_of(module: OODModule, sets: Sets, options: BenchmarkOptions) -> Results:
    """The outcome of a run over `sets`, with a warning for each reason to distrust it."""
    known, labels = module.scored["id"], sets.tests["id"].labels
    accuracy = None if labels is None else known.accuracy(labels)
    warn_if_near_chance(accuracy, len(module.panel.extractor.head.weight), "ID")
    for name, scored in module.scored.items():
        if name != "id" and (count := shared_count(scored.fingerprints, known.fingerprints)):
            warn(f"The OOD set '{name}' overlaps the ID set: {count:,} of its images are in both.")
    count = shared_count(known.fingerprints, module.fitted_on)
    if count > ACCIDENTAL_OVERLAP * len(known.fingerprints):
        warn(f"The ID set overlaps the training set in {count:,} images, which flatters detectors.")
    scores = {
        label: {name: scored.scores[label] for name, scored in module.scored.items()}
        for label in module.panel.detectors
    }
    return Results(
        scores, sets.groups, accuracy, sets.titles, sets.notes, options.bootstrap, options.seed
    )


def _ood_sources(
    options: BenchmarkOptions, published: Benchmark | None
) -> dict[str, Mapping[str, str]]:
    far, near = _named(options.ood, options), _named(options.near_ood, options)
    if published and not far:
        far, near = list(published.ood.items()), near or list(published.near_ood.items())
    names = [fold(name) for name, _ in far + near]
    for name in names:
        if name in ("id", *AVERAGES) or names.count(name) > 1:
            raise InputError(f"The name '{name}' is taken. Give that OOD set another, as NAME=SRC.")
    skipped = {fold(n) if fold(n) in names else fold(n).replace("-", "_") for n in options.skip}
    for name in skipped - set(names):
        raise unknown("OOD set to skip", name, names)
    kept = [{n: source for n, source in group if fold(n) not in skipped} for group in (far, near)]
    return {average: group for average, group in zip(AVERAGES, kept, strict=True) if group}


def _named(entries: Sequence[str], options: BenchmarkOptions) -> list[tuple[str, str]]:
    """Both a name and a path may hold `=`, so the split is the first that leaves a real source."""

    def exists(source: str) -> bool:
        places = (os.path.expanduser(source), os.path.join(options.data_root, source))
        return bool(source) and (any(map(os.path.exists, places)) or bool(catalogue.parse(source)))

    pairs = []
    for entry in entries:
        splits = [(entry[:at], entry[at + 1 :]) for at in range(1, len(entry)) if entry[at] == "="]
        if exists(entry) or not splits:
            listed = catalogue.parse(entry)
            pairs.append((listed[0] if listed else Path(os.path.abspath(entry)).stem, entry))
        else:
            name, source = next((pair for pair in splits if exists(pair[1].strip())), splits[0])
            pairs.append((name.strip(), source.strip()))
    return pairs
