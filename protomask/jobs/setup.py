"""What the jobs share: from a model and its options to detectors, sets and a backbone."""

import os
from collections.abc import Collection, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from protomask.data import catalogue
from protomask.data.catalogue import benchmarks
from protomask.data.image_set import ImageSet
from protomask.data.labels import class_list
from protomask.data.outliers import made_sets
from protomask.data.preprocessing.pipelines import as_transform
from protomask.data.preprocessing.transform import Transform
from protomask.data.sets import SHIFTED, Selection, Sets, is_given, shortfall
from protomask.data.sources import Sources
from protomask.detectors.presets import published_settings
from protomask.detectors.registry import name_of
from protomask.detectors.specs import DetectorChoice, choose
from protomask.engine.backbone import Backbone
from protomask.engine.cache import cache_root
from protomask.engine.classes import aligned
from protomask.engine.scorer import Loop
from protomask.errors import InputError, check_counts, option, warn
from protomask.files import PathName
from protomask.log import log
from protomask.models import hardware
from protomask.models.backbones import OWN, ModelSpec
from protomask.models.loading.checkpoints import Classifier
from protomask.models.loading.overrides import open_classifier
from protomask.models.loading.variants import pick_variant
from protomask.models.passes import unwrapped

#: What a user's bare weights are taken to be of, unless the user gives a training set.
_DATASETS = {10: "cifar10", 100: "cifar100", 1000: "imagenet"}


@dataclass(frozen=True)
class Command:
    """What a command adds to a job."""

    #: By default, one process. A checkpoint then goes to the GPU if there is one.
    loop: Loop | None = None
    device: torch.device | None = None
    #: All of the command's settings, to be written down with the run.
    flags: Mapping[str, Any] | None = None
    #: Those that name code to run, which no settings file may hold.
    code_flags: Mapping[str, Any] | None = None
    #: The settings that a file gave. One file serves many runs, so these may go unused in silence.
    from_files: Collection[str] = ()


#: Set by the command line, for the one job that it calls.
COMMAND = ContextVar[Command]("command")


class Setup:
    """An opened model and the sets that belong to it. `protomask.evaluate` has the arguments."""

    def __init__(
        self,
        model: Any,
        train: Any = None,
        *,
        arch: str | None = None,
        entry: str | None = None,
        weights: str | None = None,
        transform: Any = None,
        classes: Any = None,
        head: str | None = None,
        settings: Mapping[str, Mapping[str, Any]] | None = None,
        benchmark: str | None = None,
        limit: int | None = None,
        train_limit: int | None = None,
        seed: int = 0,
        data_root: PathName = "data",
        download: bool = True,
        jpeg_decoder: str = "pillow",
        skip_unreadable: bool = False,
        cache_dir: PathName | None = None,
        tuned: bool = True,
        precision: str = "float32",
        batch_size: int | None = None,
        workers: int | None = None,
        needs_head: bool = True,
        device: str = "auto",
    ) -> None:
        check_counts(0, seed=seed)
        check_counts(1, limit=limit, train_limit=train_limit)
        self.command, self.settings = COMMAND.get(Command()), settings or {}
        self.new_backbone = partial(
            Backbone,
            head=head,
            tuned=tuned,
            precision=precision,
            cache_dir=None if cache_dir is None else cache_root(cache_dir),
            batch_size=batch_size,
            workers=workers,
        )
        sources = Sources(data_root, download, jpeg_decoder, skip_unreadable)

        self.arch = arch
        self.checkpoint: Classifier | None = None
        dataset = split = None
        if hasattr(model, "as_classifier"):  # a ClassifierModule, which stays on its device
            model = model.as_classifier()
        self.device = self.command.device or hardware.pick_device(device)
        if isinstance(model, Classifier):
            self.device = hardware.device_of(model.model)
        if isinstance(model, str | os.PathLike | Classifier | None):  # None, for published weights
            self.checkpoint = open_classifier(
                model, arch, weights, entry, transform, classes, needs_head
            )
            self.model, spec = self.checkpoint.model, self.checkpoint.spec
            is_listed = catalogue.parse(train)
            if self.checkpoint.bare and spec.arch == OWN and (is_listed or not is_given(train)):
                spec = replace(spec, dataset=_DATASETS.get(spec.num_classes))
            self.transform, self.classes, dataset = spec.transform, spec.classes, spec.dataset
            self.published, split = published_settings(spec, weights), self.checkpoint.split
        elif arch or entry or weights:
            raise InputError("arch=, entry= and weights= describe a checkpoint, not a module.")
        else:
            self.model, self.published = unwrapped(model), {}
            self.transform, self.classes = transform, class_list(classes)
        if split and is_given(train):
            split = split.given(train, sources)
        published = benchmarks.benchmark(benchmark, dataset)
        self.selection = Selection(sources, published, split, train, limit, train_limit, seed)

    @property
    def spec(self) -> ModelSpec | None:
        return self.checkpoint.spec if self.checkpoint else None

    def choose(
        self, detectors: Any, reference: str | None = None, winners: Mapping[str, str] | None = None
    ) -> DetectorChoice:
        """With the caller's settings, and those that are published for this model."""
        return choose(detectors, self.settings, self.published, reference, winners)

    def idle_settings(self, choice: DetectorChoice) -> list[str]:
        """The detectors that have been given settings, but do not run."""
        running = {*choice.detectors, *choice.grids, *map(name_of, choice.detectors.values())}
        idle = [name for name in self.settings if name not in running]
        return [] if "settings" in self.command.from_files else idle

    def open_sets(
        self,
        known: Any,
        ood: Any,
        near_ood: Any,
        skip: Collection[str],
        needs_train: bool = True,
        needs_tests: bool = True,
        shifted: Any = None,
    ) -> Sets:
        """Those that are given; else the checkpoint's own; else its benchmark's."""
        selection = self.selection
        if selection.train_limit and not (needs_train or "train_limit" in self.command.from_files):
            warn(f"{option('train_limit')} is not used: these detectors fit on nothing.")
        recorded = None if is_given(known) else selection.recorded_known("test")
        groups = selection.groups(ood, near_ood, skip, shifted)
        if unknown := selection.recorded_unknown():
            groups["average_near"] = unknown | groups.get("average_near", {})
        if recorded and groups.keys() <= {SHIFTED}:
            warn(
                "There is no OOD set, so outliers are made from the ID images. They are far easier "
                f"than real ones: give {option('ood')}, or train with --unknown."
            )
            groups |= {"average": made_sets(recorded, self.transform)}
        return selection.open_all(recorded or known, groups, needs_train, needs_tests)

    def transform_for(self, images: ImageSet) -> Transform | None:
        """A guessed one is never used. A loader's floats need none."""
        if not (self.spec and self.spec.assumed):
            return as_transform(self.transform, images.native_size)
        if images.can_reread:
            usual = self.spec.transform
            flags = [
                option(f"transform.{key}", f"'{list(getattr(usual, key))}'")
                for key in ("mean", "std")
            ]
            raise InputError(
                "The checkpoint does not say how its images were normalised, and a guess would "
                f"cost accuracy. Give the training's mean and std, as in {' '.join(flags)}; and "
                f"{option('transform.size')}, unless that is {usual.size}."
            )
        return None

    def start(self, images: ImageSet, labelled: ImageSet | None = None) -> Backbone:
        """`images` show the input's size, and `labelled` ones which network bare weights are of."""
        transform = self.transform_for(images)
        if self.checkpoint:
            self.checkpoint = pick_variant(self.checkpoint, labelled or images, self.arch)
            self.model = self.checkpoint.model.to(self.device)
            hint = f" (the usual one; {option('transform.KEY')} changes it)"
            log(f"Recognised {self.checkpoint.kind}: {self.spec}")
            log(f"Transform: {transform}{hint if self.checkpoint.bare else ''}")
        return self.new_backbone(self.model, transform, self.spec, images, self.classes)

    def start_comparison(self, sets: Sets) -> tuple[Backbone, Sets]:
        """Gives the sets back with labels that are the model's outputs."""
        known = sets.tests.get("id")
        backbone = self.start(known or self.selection.train(), sets.train)
        for name, images in [("train", sets.train), *sets.tests.items()]:
            if images:
                size = shortfall(images) or f"{len(images):,} images"
                log(f"Set {name}: {size} ({images.origin})")
        _, train, known = (
            aligned(backbone, each) for each in (sets.unused_train, sets.train, known)
        )
        tests = sets.tests | {"id": known} if known else sets.tests
        return backbone, replace(sets, train=train, tests=tests)
