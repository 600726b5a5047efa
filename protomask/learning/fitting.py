"""A lesson's guard: a logistic head for the classes, and the `novelty` detector for the rest."""

import torch
import torch.nn.functional as F
from torch import nn

from protomask.detectors import registry
from protomask.detectors.panel import Panel
from protomask.engine.embedding import Embedded
from protomask.engine.scorer import Scored
from protomask.guard.checks import profile_of
from protomask.guard.guard import Guard
from protomask.guard.neighbours import TrainingPictures
from protomask.learning.split import Lesson, labels_in
from protomask.models.backbones import ModelSpec
from protomask.models.extraction.features import Extractor, Features, rows_of
from protomask.models.extraction.layout import find_layout
from protomask.models.new_head import fit_head, set_head
from protomask.models.passes import probe_images


@torch.no_grad()
def guard_of(
    lesson: Lesson, model: nn.Module, spec: ModelSpec, head: str | None, seed: int
) -> Guard:
    """Its threshold is still to be set. The `model` gets the new head."""
    train, labels = lesson.train, labels_in(lesson.train)
    layout = find_layout(model, probe_images(spec.transform.shape), head)
    weight, bias = torch.zeros(2, train.features.shape[1]), torch.tensor([1.0, 0.0])
    if lesson.classes:
        weight, bias = fit_head(train.features, labels, seed)
    set_head(model, layout.head, weight, bias)

    detector = registry.create("novelty")
    detector.process.fit(train.features, labels, lesson.examples and lesson.examples.features)
    panel = Panel(Extractor(model, layout), {"novelty": detector}, spec.transform)
    detector.to(panel.follow_model())
    profile = profile_of(train.features)
    guard = Guard(panel, train.fingerprints, spec.transform.shape, lesson.classes, spec, profile)
    guard.has_classes, guard.holds_weights = lesson.classes is not None, True
    return guard


@torch.no_grad()
def scored_by(guard: Guard, pictures: Embedded, has_labels: bool = False) -> Scored:
    head = guard.panel.extractor.head
    pooled = pictures.features.to(head.weight.device)
    features = Features(pooled, head(pooled))
    parts = [guard.panel(rows_of(features, rows)) for rows in torch.arange(len(pooled)).split(2048)]
    predicted = features.logits.argmax(dim=1).cpu()
    labels = labels_in(pictures) if has_labels else torch.full_like(predicted, -1)
    return Scored(
        torch.cat(parts).cpu(), predicted, labels, pictures.fingerprints, pictures.features
    )


def training_pictures(lesson: Lesson) -> TrainingPictures:
    train, classes = lesson.train, lesson.classes
    names = [classes[label] if classes else None for label in labels_in(train).tolist()]
    paths = [train.images.path(at) for at in range(len(train))]
    return TrainingPictures(F.normalize(train.features), paths, names, list(train.previews))
