"""A checkpoint, its feature cache and a Trainer, ready to fit and score any detectors."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, replace

import PIL
import torch

from datamodules.ood import OODData
from lightning_modules.ood import OODModule
from protomask.data.fingerprints import weights_fingerprint
from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_names
from protomask.detectors import specs as detector_specs
from protomask.detectors.base import Detector
from protomask.detectors.panel import Panel
from protomask.detectors.presets import published_settings
from protomask.detectors.registry import settings_of
from protomask.errors import InputError, warn
from protomask.evaluation.cache import FeatureCache, cache_root
from protomask.models.fast.tuned import TunedExtractor
from protomask.models.features import Extractor
from protomask.models.hardware import has_bfloat16
from protomask.models.layout import Layout, find_layout
from protomask_cli.models import open_classifier
from protomask_cli.options import ScoringOptions
from protomask_cli.trainers import make_trainer


class Scorer:
    def __init__(self, ckpt: str | None, options: ScoringOptions) -> None:
        if options.precision != "float32" and not options.tuned:
            raise InputError("--precision needs the tuned path; --no-tuned is always float32.")
        if str(options.trainer.get("precision", 32)) not in ("32", "32-true"):
            raise InputError("Use --precision, which leaves the detectors' arithmetic exact.")
        for name in ("limit_test_batches", "limit_val_batches", "fast_dev_run"):
            if name in options.trainer:
                raise InputError(f"Use --limit or --train-limit in place of trainer.{name}.")
        detector_specs.load_plugins(options.plugin)
        self.options = options
        self.trainer = make_trainer(options.trainer, logger=False, enable_checkpointing=False)
        device = self.trainer.strategy.root_device.type
        if options.precision == "bfloat16" and not has_bfloat16(device):
            warn(f"This {device} device only emulates bfloat16, which is slower than float32.")
        classifier = open_classifier(ckpt, options)
        self.model, self.description = classifier.model, classifier.description
        self.fingerprint = weights_fingerprint(self.model)
        self.say(f"Recognised {classifier.kind}: {self.description}")
        self.say(f"Transform: {self.description.transform}")
        self.cache = self._cache() if options.cache else None
        layout = self._layout()
        self.extractor = (
            TunedExtractor(self.model, layout, getattr(torch, options.precision))
            if options.tuned
            else Extractor(self.model, layout)
        )

    def say(self, message: str) -> None:
        if self.trainer.is_global_zero:
            print(message, flush=True)

    def detectors(self, labels: Sequence[str]) -> dict[str, Detector]:
        published = published_settings(self.description, self.options.weights)
        return detector_specs.build(labels, published, self.options.settings)

    def aligned(self, images: ImageSet) -> ImageSet:
        """Labels as the model's outputs. A model with no class names takes the first set's."""
        if images.labels is None:
            return images
        classes = self.description.classes or class_names(images, self.description.num_classes)
        self.description = replace(self.description, classes=classes)
        return align(images, classes)

    def score(
        self,
        detectors: Mapping[str, Detector],
        train: ImageSet | None,
        sets: Mapping[str, ImageSet],
        optional: Collection[str] = (),
        keep_features: bool = False,
    ) -> OODModule:
        """Fit on `train` if any detector needs it, then score `sets`."""
        options, transform = self.options, self.description.transform
        panel = Panel(self.extractor, detectors, transform, optional)
        module = OODModule(panel, list(sets), self.cache, self.description.classes, keep_features)
        data = OODData(
            train,
            list(sets.values()),
            transform,
            self.cache,
            panel.needs_pixels,
            options.batch_size,
            options.workers,
        )
        if panel.needs_training_images:
            self.trainer.validate(module, data, verbose=False)
        else:
            panel.fit(module.statistics)
        if sets:
            self.trainer.test(module, data, verbose=False)
        return module

    def say_settings(self, module: OODModule) -> None:
        for label, detector in module.panel.detectors.items():
            chosen = settings_of(detector).items()
            words = [f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in chosen]
            if words:
                self.say(f"Settings of {label}: {' '.join(words)}")

    def _cache(self) -> FeatureCache:
        identity = {
            "weights": self.fingerprint,
            "modules": [self.description.arch, str(self.model)],
            "transform": asdict(self.description.transform),
            "precision": self.options.precision,
            "path": [self.options.tuned, self.trainer.strategy.root_device.type],
            "decoder": PIL.__version__,
        }
        return FeatureCache(cache_root(self.options.cache_dir), identity)

    def _layout(self) -> Layout:
        """Kept with the cached features, so that a repeated run never calls the model."""
        try:
            return Layout.from_dict(self.cache.load_notes()["layout"] if self.cache else {})
        except (KeyError, TypeError, ValueError, IndexError):
            size = self.description.transform.size
            probe = torch.randn(2, 3, size, size, generator=torch.Generator().manual_seed(0))
            layout = find_layout(self.model, probe)
        if self.cache:
            model = f"{self.description}, {self.options.precision}, weights {self.fingerprint[:8]}"
            self.cache.save_notes({"model": model, "layout": asdict(layout)})
        return layout
