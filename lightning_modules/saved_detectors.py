"""An `OODModule`'s fitted detectors as plain values and tensors, for its checkpoint."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from protomask.data.preprocessing.transform import Transform
from protomask.detectors import registry
from protomask.detectors.fitted_state import load_fitted_state
from protomask.engine.backbone import Backbone
from protomask.engine.scorer import Scorer
from protomask.errors import InputError, explained
from protomask.models.hardware import device_of
from protomask.models.passes import close, probe_images


def saved_detectors(scorer: Scorer, weights_fingerprint: str) -> dict[str, Any]:
    """Return all that is needed to score as this scorer does, without its training set."""
    backbone, detectors = scorer.backbone, {}
    for label, detector in scorer.detector_set.detectors.items():
        detectors[label] = {
            "name": registry.name_of(detector),
            "settings": registry.settings_of(detector),
            "attributes": registry.plain_attributes(detector),
            "state": {key: tensor.cpu() for key, tensor in detector.state_dict().items()},
        }
    return {
        "detectors": detectors,
        "weights_fingerprint": weights_fingerprint,
        "fitted_on": scorer.fitted_on,
        "classes": backbone.classes,
        "transform": asdict(backbone.transform) if backbone.transform else None,
        "probe_scores": _probe_scores(scorer),
    }


def saved_transform(saved: Mapping[str, Any]) -> Transform | None:
    return Transform(**saved["transform"]) if saved["transform"] else None


@torch.inference_mode(False)  # ODIN differentiates through what is made here.
@torch.no_grad()
def restored_scorer(saved: Mapping[str, Any], backbone: Backbone) -> Scorer:
    """Return a scorer with the saved detectors, on a backbone with the same weights."""
    detectors = {}
    for label, each in saved["detectors"].items():
        detectors[label] = registry.create(each["name"], each["settings"])
        vars(detectors[label]).update(each["attributes"])
    if backbone.classes is None and saved["classes"]:
        backbone.classes = tuple(saved["classes"])

    scorer = Scorer(backbone, detectors, is_fitted=True)
    scorer.fitted_on = saved["fitted_on"].cpu()
    device = scorer.detector_set.follow_model()
    for label, each in saved["detectors"].items():
        state = {key: tensor.clone() for key, tensor in each["state"].items()}
        load_fitted_state(detectors[label], state, device)
    _check_plugins(scorer, saved["probe_scores"])
    return scorer


@torch.no_grad()
def _probe_scores(scorer: Scorer) -> dict[str, Tensor]:
    """Return what each of the user's own detectors says of a fixed probe."""
    detector_set = scorer.detector_set
    plugins = [label for label, each in detector_set.detectors.items() if registry.is_plugin(each)]
    if not plugins:
        return {}
    detector_set.follow_model()
    with torch.inference_mode(False):
        probe = probe_images(scorer.backbone.input_shape, 8).to(device_of(scorer.backbone.model))
        scores = detector_set(detector_set.extract(probe), probe).cpu()
    by_label = dict(zip(detector_set.detectors, scores.T, strict=True))
    return {label: by_label[label].clone() for label in plugins}


def _check_plugins(scorer: Scorer, expected: Mapping[str, Tensor]) -> None:
    """Refuse a user's detector that kept fitted state where the checkpoint does not hold it."""
    problem = "A detector has lost its fit. It must store each tensor with self.keep()"
    with explained(problem, AttributeError, TypeError):
        found = _probe_scores(scorer)
    for label, scores in expected.items():
        if not close(found[label], scores.cpu(), 1e-3):
            raise InputError(f"{problem}: the scores of {label} have changed.")
