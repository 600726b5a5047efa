"""The image sets of a run: the user's, the checkpoint's or a benchmark's, opened up front."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from protomask.data import catalogue
from protomask.data.catalogue.benchmarks import Benchmark
from protomask.data.image_set import ImageSet
from protomask.data.sources import Sources
from protomask.data.splits.record import DataSplit
from protomask.data.streams import as_set
from protomask.data.text import fold
from protomask.errors import InputError, option, unknown

AVERAGES = ("average", "average_near")
#: The mean over all OOD sets, where there are both far and near ones.
OVERALL = "average_all"
SHIFTED = "shifted"


@dataclass(frozen=True)
class Sets:
    train: ImageSet | None
    #: `id`, then the OOD sets, then any shifted ID sets.
    tests: dict[str, ImageSet]
    #: The OOD sets under each of `AVERAGES`.
    groups: dict[str, list[str]] = field(default_factory=dict)
    #: By set or average, how it falls short of the published one.
    notes: dict[str, str] = field(default_factory=dict)
    #: A training set that no detector fits on, but that still names the classes.
    unused_train: ImageSet | None = None
    #: Whether they are those of one of OpenOOD's benchmarks, whose protocol then applies.
    follows_openood: bool = False

    @property
    def shifted(self) -> list[str]:
        """The names of the ID sets under covariate shift."""
        ood_sets = {name for names in self.groups.values() for name in names}
        return [name for name in self.tests if name != "id" and name not in ood_sets]


@dataclass(frozen=True)
class Selection:
    """Each set is the one that the user gave, else the checkpoint's own, else the benchmark's."""

    sources: Sources = field(default_factory=Sources)
    benchmark: Benchmark | None = None
    split: DataSplit | None = None
    #: The user's training set. If that has splits, they stand in for the other ID sets.
    given_train: Any = None
    limit: int | None = None
    train_limit: int | None = None
    seed: int = 0

    @property
    def follows_openood(self) -> bool:
        return self.benchmark is not None and self.benchmark.follows_openood

    @property
    def has_train(self) -> bool:
        """Whether any training set is known."""
        return is_given(self.given_train) or bool(self.split or self.benchmark)

    def train(self) -> ImageSet:
        source = self.recorded("train") or self._or_benchmarks(self.given_train, "train")
        return self.open(source, self.train_limit, "train", by_class=True)

    def known(self, given: Any, role: str = "test") -> ImageSet:
        """In-distribution images that training never saw. The `role` is `test` or `val`."""
        given = given if is_given(given) else self.recorded_known(role)
        root = self.given_train
        if given is None and isinstance(root, str | os.PathLike) and self.sources.path(root):
            images = self.sources.open(root, self.limit, self.seed, role)
            if images.part:
                return images
        return self.open(self._or_benchmarks(given, "id"), self.limit, role)

    def validation(self, given: Any, role: Literal["val_id", "val_ood"]) -> ImageSet | None:
        """Open a set on which settings are chosen: the `given` one, else the benchmark's."""
        source = given if is_given(given) else getattr(self.benchmark, role, None)
        return None if source is None else self.open(source, self.limit, "val")

    def recorded(self, part: str) -> ImageSet | None:
        return self.split.reopen(part, self.sources) if self.split else None

    def recorded_known(self, role: str) -> ImageSet | None:
        return (self.recorded("test") if role == "test" else None) or self.recorded("held_out")

    def recorded_unknown(self) -> dict[str, ImageSet]:
        """The classes that were kept out of training, as the OOD set `unknown`."""
        images = self.recorded("unknown")
        return {"unknown": replace(images, labels=None, classes=None)} if images else {}

    def novel_sets(self, given: Any) -> dict[str, ImageSet]:
        """Only those that are `given`, whatever the benchmark has."""
        named = replace(self, benchmark=None).groups(given, None).get("average", {})
        return {name: self.open(source, self.limit) for name, source in named.items()}

    def groups(
        self, ood: Any, near_ood: Any, skip: Collection[str] = (), shifted: Any = None
    ) -> dict[str, dict[str, Any]]:
        """Group the test sets' sources by the average that they count towards.

        Each group maps a set's name to its source. Shifted ID sets form the group `SHIFTED`.
        """
        far, near, accepted = map(self._named, (ood, near_ood, shifted))
        if self.benchmark and not far:
            far = list(self.benchmark.ood.items())
            near = near or list(self.benchmark.near_ood.items())
        names = [fold(name) for name, _ in far + near + accepted]
        for name in names:
            if name in ("id", *AVERAGES, OVERALL) or names.count(name) > 1:
                raise InputError(f"The name '{name}' is taken. Name that set as in NEW=SRC.")
        to_skip = [skip] if isinstance(skip, str) else skip
        skipped = [fold(name) for name in to_skip]
        for name in skipped:
            if name not in names:
                raise unknown("OOD set to skip", name, names)
        groups = {
            average: {name: source for name, source in pairs if fold(name) not in skipped}
            for average, pairs in zip((*AVERAGES, SHIFTED), (far, near, accepted), strict=True)
        }
        return {average: group for average, group in groups.items() if group}

    def open_all(
        self,
        known: Any,
        groups: Mapping[str, Mapping[str, Any]],
        needs_train: bool = True,
        needs_tests: bool = True,
    ) -> Sets:
        """Open the training set and the test sets, and report all that fail together.

        Test sets that are not needed are taken where they are at hand, and never downloaded.
        """
        novel = {name: source for group in groups.values() for name, source in group.items()}
        groups = {average: groups[average] for average in groups if average != SHIFTED}
        if needs_tests:
            if not groups:
                raise InputError(f"There is no OOD set to test on. Give one with {option('ood')}.")
            id_source = known
            if known is None and self.benchmark:
                id_source = self.benchmark.id
            self.sources.announce_downloads({"id": id_source} | novel)
        offline = replace(self, sources=replace(self.sources, download=False))
        train = None
        problems = []
        try:
            train = self.train() if needs_train else None
        except InputError as error:
            problems.append(str(error))
        selection = self if needs_tests else offline
        tests = {}
        for name, source in {"id": known, **novel}.items():
            advice = f" To leave the set out: {option('skip', name)}" if name in novel else ""
            try:
                if name in novel:
                    tests[name] = selection.open(source, self.limit)
                else:
                    tests[name] = selection.known(source)
            except InputError as error:
                if needs_tests:
                    problems.append(f"{error}{advice}")
        if problems:
            raise InputError("\n".join(problems))
        return Sets(
            train,
            tests,
            groups={average: list(group) for average, group in groups.items()},
            notes={name: shortfall(tests[name]) for name in tests} | self._average_notes(groups),
            unused_train=None if needs_train else _train_for_names(offline),
            follows_openood=self.follows_openood,
        )

    def open(
        self, source: Any, limit: int | None, role: str | None = None, by_class: bool = False
    ) -> ImageSet:
        if isinstance(source, str | os.PathLike):
            return self.sources.open(source, limit, self.seed, role, by_class)
        return as_set(source).sample(limit, self.seed, by_class)

    def _or_benchmarks(self, given: Any, role: str) -> Any:
        if is_given(given):
            return given
        if self.benchmark is None:
            raise InputError(
                f"This model has no standard benchmark. Give its images with {option(role)}."
            )
        return getattr(self.benchmark, role)

    def _average_notes(self, groups: Mapping[str, Collection[str]]) -> dict[str, str]:
        """A note for each average that is not over the benchmark's sets."""
        published = (self.benchmark.ood, self.benchmark.near_ood) if self.benchmark else ()
        notes = {}
        for average, full in zip(AVERAGES, published, strict=False):
            present = set(groups.get(average, ()))
            if (shared := present & full.keys()) and present != full.keys():
                notes[average] = f"over {len(shared)} of the benchmark's {len(full)} sets"
                if others := present - shared:
                    notes[average] += f" and {len(others)} other"
        return notes

    def _named(self, given: Any) -> list[tuple[str, Any]]:
        """From a mapping, a list of `[NAME=]SRC`, or one set."""
        if isinstance(given, Mapping):
            return [(str(name), source) for name, source in given.items()]
        entries = given if isinstance(given, list | tuple) else [given]
        if all(isinstance(entry, str | os.PathLike) for entry in entries):
            return [self._name_and_source(entry) for entry in entries]
        if given is not None:
            raise InputError("Give each OOD set a name, as in ood={'street': loader}.")
        return []

    def _name_and_source(self, entry: str | os.PathLike[str]) -> tuple[str, Any]:
        """A name and a path may both hold `=`: the split is the first that leaves a real source."""
        text = str(entry)
        splits = [(text[:at], text[at + 1 :]) for at in range(1, len(text)) if text[at] == "="]
        if splits and not self.sources.exists(entry):
            return next((pair for pair in splits if self.sources.exists(pair[1])), splits[0])
        listed = catalogue.parse(entry)
        return listed[0] if listed else Path(os.path.abspath(entry)).stem, entry


def is_given(source: Any) -> bool:
    """An empty name, as a settings file may hold, is none."""
    return source != "" if isinstance(source, str) else source is not None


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


def _train_for_names(selection: Selection) -> ImageSet | None:
    source = selection.given_train
    is_a_path = isinstance(source, str | os.PathLike) and selection.sources.path(source)
    return selection.train() if is_a_path else None
