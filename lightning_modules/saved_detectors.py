"""Save an `OODModule`'s fitted detectors as plain values and tensors, and restore them."""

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
    """Return the scorer's fitted detectors as a dict of plain values and tensors.

    The dict can be stored in a checkpoint, and is enough to restore the detectors without the
    training images. `weights_fingerprint` is a hash of the weights that they were fitted to.
    """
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


@torch.inference_mode(False)  # The ODIN detector needs gradients through these tensors.
@torch.no_grad()
def restored_scorer(saved: Mapping[str, Any], backbone: Backbone) -> Scorer:
    """Rebuild the fitted detectors from a checkpoint, and return a `Scorer` that runs them.

    `backbone` must have the weights that the detectors were fitted to.
    """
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
    """Score a fixed batch of synthetic images with each user-defined detector.

    The scores are saved in the checkpoint. After loading, they are computed again and compared, to
    verify that each detector was restored correctly.
    """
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
    """Raise an error if a restored user-defined detector no longer gives its `expected` scores.

    This happens if the detector keeps its fitted state in attributes that are not saved.
    """
    problem = "A detector has lost its fit. It must store each tensor with self.keep()"
    with explained(problem, AttributeError, TypeError):
        found = _probe_scores(scorer)
    for label, scores in expected.items():
        if not close(found[label], scores.cpu(), 1e-3):
            raise InputError(f"{problem}: the scores of {label} have changed.")
