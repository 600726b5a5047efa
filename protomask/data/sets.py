"""Choose and open a run's datasets, from the user's arguments, the checkpoint or a benchmark."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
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
#: The name of the mean over all OOD sets. It is reported if there are both far and near sets.
OVERALL = "average_all"
SHIFTED = "shifted"


@dataclass(frozen=True)
class Sets:
    """The opened datasets of one evaluation: the training set and all test sets."""

    train: ImageSet | None
    #: The test sets by name: `id`, then the OOD sets, then any ID sets under covariate shift.
    tests: dict[str, ImageSet]
    #: The names of the OOD sets that count towards each of `AVERAGES`.
    groups: dict[str, list[str]] = field(default_factory=dict)
    #: For each dataset or average, a note on how it differs from the published one.
    notes: dict[str, str] = field(default_factory=dict)
    #: The training set, if no detector is fitted on it and it only supplies the class names.
    unused_train: ImageSet | None = None
    #: Whether the datasets belong to an OpenOOD benchmark, whose protocol then applies.
    follows_openood: bool = False

    @property
    def shifted(self) -> list[str]:
        """The names of the in-distribution test sets under covariate shift, such as blur."""
        return shifted_among(self.tests, self.groups)


def shifted_among(names: Iterable[str], groups: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the names of the test sets that hold in-distribution images under covariate shift.

    `names` are the names of all test sets, and `groups` lists the near-OOD and the far-OOD ones.
    Every test set that is neither an OOD set nor `id` is a shifted set.
    """
    ood_sets = {name for group in groups.values() for name in group}
    return [name for name in names if name != "id" and name not in ood_sets]


@dataclass(frozen=True)
class Selection:
    """The settings that decide which datasets a run uses, with methods to open them.

    Each dataset, such as the test set, is taken from the first of these that provides it:

    - The user's arguments.
    - The checkpoint's record of which images were trained on and which were held out.
    - The benchmark.
    """

    sources: Sources = field(default_factory=Sources)
    benchmark: Benchmark | None = None
    split: DataSplit | None = None
    #: The user's training set. If it has val or test splits, those serve as the other ID sets.
    given_train: Any = None
    limit: int | None = None
    train_limit: int | None = None
    seed: int = 0

    @property
    def follows_openood(self) -> bool:
        return self.benchmark is not None and self.benchmark.follows_openood

    @property
    def has_train(self) -> bool:
        """Whether the user, the checkpoint or the benchmark names a training set."""
        return is_given(self.given_train) or bool(self.split or self.benchmark)

    def train(self) -> ImageSet:
        source = self.recorded("train") or self._given_or_from_benchmark(self.given_train, "train")
        return self.open(source, self.train_limit, "train", by_class=True)

    def known(self, given: Any, role: str = "test") -> ImageSet:
        """Open the in-distribution test set, or the validation set if `role` is "val".

        `given` is the dataset that the user specified. If it is None, use the first of these that
        exists: the images that the checkpoint records as not trained on, a test or validation split
        inside the user's training dataset, or the benchmark's in-distribution set.
        """
        given = given if is_given(given) else self.recorded_known(role)
        root = self.given_train
        if given is None and isinstance(root, str | os.PathLike) and self.sources.path(root):
            images = self.sources.open(root, self.limit, self.seed, role)
            if images.part:
                return images
        return self.open(self._given_or_from_benchmark(given, "id"), self.limit, role)

    def validation(self, given: Any, role: Literal["val_id", "val_ood"]) -> ImageSet | None:
        """Open the in-distribution or OOD validation set, for tuning detectors' hyperparameters.

        `given` is the user's dataset. If it is not set, the benchmark's validation set for `role`
        is used. Return None if there is neither.
        """
        source = given if is_given(given) else getattr(self.benchmark, role, None)
        return None if source is None else self.open(source, self.limit, "val")

    def recorded(self, part: str) -> ImageSet | None:
        return self.split.reopen(part, self.sources) if self.split else None

    def recorded_known(self, role: str) -> ImageSet | None:
        return (self.recorded("test") if role == "test" else None) or self.recorded("held_out")

    def recorded_unknown(self) -> dict[str, ImageSet]:
        """Open the images of the classes that were excluded from training, for use as an OOD set.

        Return `{"unknown": images}`, or an empty dict if the checkpoint records no such classes.
        """
        images = self.recorded("unknown")
        return {"unknown": replace(images, labels=None, classes=None)} if images else {}

    def novel_sets(self, given: Any) -> dict[str, ImageSet]:
        """Open only the OOD datasets in `given`, and return them in a dict keyed by name."""
        named = replace(self, benchmark=None).groups(given, None).get("average", {})
        return {name: self.open(source, self.limit) for name, source in named.items()}

    def groups(
        self, ood: Any, near_ood: Any, skip: Collection[str] = (), shifted: Any = None
    ) -> dict[str, dict[str, Any]]:
        """Sort the test datasets that the user specified into three groups, without opening them.

        Return a dict that maps each group's key to a dict of `{name: source}`. The keys are:

        - "average" for the far-OOD datasets in `ood`.
        - "average_near" for the near-OOD datasets in `near_ood`.
        - "shifted" for the datasets in `shifted`, such as blurred in-distribution images.

        For example, `ood="data/birds.zip"` gives `{"average": {"birds": "data/birds.zip"}}`.
        Without `ood`, the benchmark's OOD sets are used. Datasets named in `skip` are left out.
        """
        far, near, accepted = map(self._named, (ood, near_ood, shifted))
        if self.benchmark and not far:
            far = list(self.benchmark.ood.items())
            near = near or list(self.benchmark.near_ood.items())
        names = [fold(name) for name, _ in far + near + accepted]
        for name in names:
            if name in ("id", *AVERAGES, OVERALL) or names.count(name) > 1:
                raise InputError(
                    f"The name '{name}' is taken. Give that dataset another name, as in NAME=PATH."
                )
        to_skip = [skip] if isinstance(skip, str) else skip
        skipped = [fold(name) for name in to_skip]
        for name in skipped:
            if name not in names:
                raise unknown("OOD set to skip", name, names)
        groups = {
            average: {name: source for name, source in pairs if fold(name) not in skipped}
            for average, pairs in zip((*AVERAGES, SHIFTED), (far, near, accepted), strict=True)
        }
        # The keys of the two OOD groups are also the names under which the results report their
        # mean metrics. Empty groups are left out.
        return {average: group for average, group in groups.items() if group}

    def open_all(
        self,
        known: Any,
        groups: Mapping[str, Mapping[str, Any]],
        needs_train: bool = True,
        needs_tests: bool = True,
    ) -> Sets:
        """Open the training set and all test sets, and report all failures in one `InputError`.

        Args:
            known: The in-distribution test set.
            groups: The OOD and covariate-shifted test sets, as returned by `self.groups()`.
            needs_train: If False, the `train` field of the returned `Sets` is None.
            needs_tests: If False, the test sets are optional. They are not downloaded, and any that
                fails to open is skipped without an error.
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

    def _given_or_from_benchmark(self, given: Any, role: str) -> Any:
        if is_given(given):
            return given
        if self.benchmark is None:
            raise InputError(
                f"This model has no standard benchmark. Give its images with {option(role)}."
            )
        return getattr(self.benchmark, role)

    def _average_notes(self, groups: Mapping[str, Collection[str]]) -> dict[str, str]:
        """Return notes for the averaged metrics that are not comparable with published averages.

        An average is not comparable if the user has left out some of the benchmark's OOD sets, or
        has added others. An example of a note is "over 4 of the benchmark's 6 sets".
        """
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
        """Convert an argument such as `ood` to a list of `(name, source)` pairs.

        `given` may be a mapping, a string of the form `[NAME=]SOURCE`, or a list of such strings.
        """
        if isinstance(given, Mapping):
            return [(str(name), source) for name, source in given.items()]
        entries = given if isinstance(given, list | tuple) else [given]
        if all(isinstance(entry, str | os.PathLike) for entry in entries):
            return [self._name_and_source(entry) for entry in entries]
        if given is not None:
            raise InputError("Give each OOD set a name, as in ood={'street': loader}.")
        return []

    def _name_and_source(self, entry: str | os.PathLike[str]) -> tuple[str, Any]:
        """Split an entry of the form `[NAME=]SOURCE` into `(name, source)`.

        For example, `birds=data/b.zip` gives `("birds", "data/b.zip")`. An entry without `NAME=` is
        named after its source, so `data/birds.zip` gets the name `birds`.
        """
        text = str(entry)
        # A name or a path may itself contain "=", as in `blur=2=data/b.zip`. So try each "=" in
        # turn, and take the first split whose source exists.
        splits = [(text[:at], text[at + 1 :]) for at in range(1, len(text)) if text[at] == "="]
        if splits and not self.sources.exists(entry):
            return next((pair for pair in splits if self.sources.exists(pair[1])), splits[0])
        listed = catalogue.parse(entry)
        return listed[0] if listed else Path(os.path.abspath(entry)).stem, entry


def is_given(source: Any) -> bool:
    """Return whether a dataset argument is set, which means neither None nor an empty string."""
    return source != "" if isinstance(source, str) else source is not None


def shortfall(images: ImageSet) -> str:
    """Return a note for the results that says why a dataset is not the full, standard one.

    Examples are "a sample of 500 images", "900 images, where the published set has 1,000" and
    "3 unreadable skipped". If there is nothing to report, return an empty string.
    """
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
