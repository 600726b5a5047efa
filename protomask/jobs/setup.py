"""The setup that all jobs share: loading the model, opening datasets and building detectors."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from protomask.data import catalogue
from protomask.data.catalogue import benchmarks
from protomask.data.image_set import ImageSet
from protomask.data.labels import class_list
from protomask.data.outliers import made_sets
from protomask.data.preprocessing.pipelines import as_transform
from protomask.data.preprocessing.transform import Transform
from protomask.data.sets import SHIFTED, Selection, Sets, is_given, shortfall
from protomask.detectors.presets import published_settings
from protomask.detectors.registry import name_of
from protomask.detectors.specs import DetectorChoice, choose
from protomask.engine.backbone import Backbone
from protomask.engine.classes import aligned
from protomask.engine.runtime import Runtime
from protomask.errors import InputError, option, warn
from protomask.jobs.choices import Comparison, DataChoice, ModelChoice
from protomask.log import log
from protomask.models import hardware
from protomask.models.backbones import OWN, ZERO_SHOT, ModelSpec
from protomask.models.loading.checkpoints import Classifier, network_in
from protomask.models.loading.overrides import open_classifier, refuse_prompt
from protomask.models.loading.variants import pick_variant
from protomask.models.passes import unwrapped

#: The dataset that bare weights are assumed to have been trained on, by their number of classes.
_DATASETS = {10: "cifar10", 100: "cifar100", 1000: "imagenet"}


class Setup:
    """The starting point of a job: the loaded model and the user's options.

    Its methods open the datasets and build the detectors for that model. `settings` holds the
    user's settings for each detector.

    By default, the checkpoint must have a classification head. If the job will replace the head
    anyway, set `needs_head` to false.
    """

    def __init__(
        self,
        choice: ModelChoice,
        data: DataChoice,
        runtime: Runtime,
        settings: Mapping[str, Mapping[str, Any]] | None = None,
        needs_head: bool = True,
    ) -> None:
        self.choice, self.data, self.runtime = choice, data, runtime
        self.settings = settings or {}
        self.device = runtime.device or hardware.pick_device()

        model = network_in(choice.model)
        if isinstance(model, Classifier):  # An already loaded model stays on its device.
            self.device = hardware.device_of(model.model)

        self.checkpoint: Classifier | None = None
        if isinstance(model, str | os.PathLike | Classifier | None):
            self.checkpoint = open_classifier(
                model,
                choice.arch,
                choice.weights,
                choice.entry,
                choice.transform,
                choice.classes,
                needs_head,
                choice.prompt,
            )
            spec = _with_assumed_dataset(self.checkpoint, data.train)
            self.model, self.transform = self.checkpoint.model, spec.transform
            self.classes = spec.classes
            self.published = published_settings(spec, choice.weights)
            self.selection = _selection(data, spec.dataset, self.checkpoint)
        elif choice.arch or choice.entry or choice.weights:
            raise InputError("arch=, entry= and weights= describe a checkpoint, not a module.")
        else:
            refuse_prompt(choice.prompt)
            self.model, self.transform = unwrapped(model), choice.transform
            self.classes = class_list(choice.classes)
            self.published = {}
            self.selection = _selection(data, None, None)

    @property
    def spec(self) -> ModelSpec | None:
        return self.checkpoint.spec if self.checkpoint else None

    @property
    def is_zero_shot(self) -> bool:
        return self.spec is not None and self.spec.arch == ZERO_SHOT

    @property
    def has_only_class_names(self) -> bool:
        """Whether the model is a zero-shot classifier, and there is no training set."""
        return self.is_zero_shot and not self.selection.has_train

    def choose(
        self, detectors: Any, reference: str | None = None, winners: Mapping[str, str] | None = None
    ) -> DetectorChoice:
        """Build the OOD detectors that `detectors` names, such as `["msp", "himplos:p=50"]`.

        The user's settings override any that were published for this model. `reference` names the
        detector that the rest are compared with.

        A name may list several values to try, as in `himplos:p=[30,60]`. After tuning, pass the
        best one in `winners`, as in `{"himplos:p=[30,60]": "himplos:p=30"}`. Only that detector is
        then built.
        """
        seed = self.data.seed
        choice = choose(detectors, self.settings, self.published, reference, winners, seed)
        return choice.without_optional_fits() if self.has_only_class_names else choice

    def idle_settings(self, choice: DetectorChoice) -> list[str]:
        """Return the names of detectors that the user gave settings for, but `choice` lacks."""
        running = {*choice.detectors, *choice.grids, *map(name_of, choice.detectors.values())}
        return [name for name in self.settings if name not in running]

    def open_sets(
        self, comparison: Comparison, needs_train: bool = True, needs_tests: bool = True
    ) -> Sets:
        """Open the training, in-distribution test and OOD datasets of an evaluation.

        If the user gave a dataset, it is used. Otherwise, the dataset recorded in the checkpoint is
        used. If there is none, the benchmark supplies it.
        """
        selection, known = self.selection, self.data.id
        recorded = None if is_given(known) else selection.recorded_known("test")
        groups = selection.groups(
            comparison.ood, comparison.near_ood, comparison.skip, comparison.shifted
        )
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
        """Return the preprocessing for these images, or None if they are used as they are.

        Raise an error if the images need normalising and the checkpoint does not record how. A
        guessed normalisation is never used.
        """
        if not (self.spec and self.spec.assumed):
            transform = as_transform(self.transform, images.native_size)
            return images.with_its_scale(transform) if transform else None
        if not images.needs_transform:
            return None
        usual = self.spec.transform
        mean = option("transform.mean", f"'{list(usual.mean)}'")
        std = option("transform.std", f"'{list(usual.std)}'")
        raise InputError(
            "The checkpoint does not say how its images were normalised, and a guess would "
            f"cost accuracy. Give the training's mean and std, as in {mean} {std}; and "
            f"{option('transform.size')}, unless that is {usual.size}."
        )

    def start(self, images: ImageSet | None, labelled: ImageSet | None = None) -> Backbone:
        """Move the model to its device, and wrap it in a `Backbone` that extracts features.

        `images` determines the input size. It may be None only for a zero-shot classifier.

        The weights may fit several variants of an architecture, such as ResNet-18 with and without
        max-pooling. In that case, the variant with the lowest loss on the `labelled` images is
        used.
        """
        transform = self.transform_for(images) if images else self.transform
        if self.checkpoint and images:
            self.checkpoint = pick_variant(self.checkpoint, labelled or images, self.choice.arch)
        if self.checkpoint:
            self.model = self.checkpoint.model.to(self.device)
            hint = f" (the usual one; {option('transform.KEY')} changes it)"
            log(f"Recognised {self.checkpoint.kind}: {self.spec}")
            if self.checkpoint.epoch is not None:
                log(f"The weights are those of epoch {self.checkpoint.epoch}.")
            log(f"Transform: {transform}{hint if self.checkpoint.bare else ''}")
        return Backbone(
            self.model,
            transform,
            self.runtime,
            spec=self.spec,
            images=images,
            classes=self.classes,
            head=self.choice.head,
        )

    def start_comparison(self, sets: Sets) -> tuple[Backbone, Sets]:
        """Prepare the model and the datasets for an evaluation.

        Return two values: the model as a `Backbone`, and a copy of `sets` in which the class labels
        are renumbered to match the order of the model's outputs.
        """
        known = sets.tests.get("id")
        backbone = self.start(known or self.selection.train(), sets.train)
        for name, images in [("train", sets.train), *sets.tests.items()]:
            if images:
                size = shortfall(images) or f"{len(images):,} images"
                log(f"Set {name}: {size} ({images.origin})")

        # A backbone without class names takes them from the first labelled dataset that it is
        # given.
        aligned(backbone, sets.unused_train)
        train = aligned(backbone, sets.train)
        tests = dict(sets.tests)
        if known:
            tests["id"] = aligned(backbone, known)
        return backbone, replace(sets, train=train, tests=tests)


def _with_assumed_dataset(checkpoint: Classifier, train: Any) -> ModelSpec:
    """Return the checkpoint's `ModelSpec`, filling in a guess of its training dataset if needed.

    The guess applies to a user-defined network whose checkpoint holds only weights. A network with
    10, 100 or 1,000 classes is assumed to be trained on CIFAR-10, CIFAR-100 or ImageNet
    respectively. If the user gave a dataset of their own as `train`, no guess is made.
    """
    spec = checkpoint.spec
    has_own_images = is_given(train) and not catalogue.parse(train)
    if checkpoint.bare and spec.arch == OWN and not has_own_images:
        return replace(spec, dataset=_DATASETS.get(spec.num_classes))
    return spec


def _selection(data: DataChoice, dataset: str | None, checkpoint: Classifier | None) -> Selection:
    split = checkpoint.split if checkpoint else None
    if split and is_given(data.train):
        split = split.given(data.train, data.sources)
    benchmark = benchmarks.benchmark(data.benchmark, dataset)
    return Selection(
        data.sources, benchmark, split, data.train, data.limit, data.train_limit, data.seed
    )
