"""A callback that follows OOD detection while any classifier trains."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.seed import isolate_rng

from protomask.data.streams import batches, fit_panel, model_input
from protomask.data.transform import Transform
from protomask.detectors import registry
from protomask.detectors.panel import Panel
from protomask.errors import InputError, warn
from protomask.evaluation.results import AVERAGES, Results
from protomask.files import safe_name
from protomask.models.hardware import device_of
from protomask.reports import events, plots


class OODCallback(Callback):
    """Refits the detectors after every `every_n_epochs`, and logs how well they do.

    Scalars are `ood/DETECTOR/SET/auroc` and `.../fpr95`, as fractions, with the set `average`
    for their mean. A TensorBoard logger also gets histograms. `detectors` is names, or settings
    by name. `model` names the attribute that holds the network, where `forward` is not it.
    Training is not disturbed: weights, modes and random state are as they were.
    """

    def __init__(
        self,
        train_loader: Iterable[Any],
        id_loader: Iterable[Any],
        ood_loaders: Mapping[str, Iterable[Any]],
        detectors: Sequence[str] | Mapping[str, Mapping[str, Any]] = ("himplos",),
        *,
        every_n_epochs: int = 1,
        model: str = "",
        head: str | None = None,
        transform: Transform | None = None,
    ) -> None:
        if (
            not isinstance(ood_loaders, Mapping)
            or not ood_loaders
            or {"id", *AVERAGES} & {*ood_loaders}
        ):
            raise InputError("ood_loaders maps names other than 'id' and 'average' to loaders.")
        if every_n_epochs < 1:
            raise InputError(f"every_n_epochs must be at least 1, not {every_n_epochs}.")
        if not isinstance(detectors, Mapping):
            detectors = {
                name: {} for name in ([detectors] if isinstance(detectors, str) else detectors)
            }
        self._settings = {registry.canonical(name): values for name, values in detectors.items()}
        self._create()  # a wrong setting fails now, not after the first epoch
        self._train, self._loaders = train_loader, {"id": id_loader, **ood_loaders}
        self._every, self._model, self._head, self._transform = (
            every_n_epochs,
            model,
            head,
            transform,
        )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (trainer.current_epoch + 1) % self._every:
            return
        network = pl_module.get_submodule(self._model)
        if not all(parameter.isfinite().all() for parameter in network.parameters()):
            warn("The weights are not finite, so OOD detection is not measured this epoch.")
            return
        with isolate_rng():  # iterating over a DataLoader draws from the global generator
            panel, *_ = fit_panel(network, self._train, self._create(), self._head, self._transform)
            scores = {name: self._score(panel, name) for name in self._loaders}
        results = Results(
            {label: {name: scores[name][label] for name in scores} for label in panel.detectors},
            {"average": list(scores)[1:]},
        )
        for row in results.rows:
            for key in ("auroc", "fpr95"):
                tag = f"ood/{row['detector']}/{safe_name(row['ood_set'])}/{key}"
                pl_module.log(tag, row[key] / 100, sync_dist=True)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger) and trainer.is_global_zero:
                writer, step = logger.experiment, trainer.global_step
                events.add_histograms(writer, results, step, prefix="ood/")
                events.add_pictures(writer, "ood/overlay", plots.overlays(results), step)

    def _create(self) -> dict[str, Any]:
        return {name: registry.create(name, values) for name, values in self._settings.items()}

    @torch.no_grad()
    def _score(self, panel: Panel, name: str) -> dict[str, np.ndarray]:
        device = device_of(panel.extractor)
        parts = [torch.empty(0, len(panel.detectors), dtype=torch.float64, device=device)]
        for batch, _ in batches(self._loaders[name], self._transform, device):
            images = model_input(batch, self._transform)
            parts.append(panel(panel.extractor(images, panel.needs), images))
        return panel.by_detector(torch.cat(parts), name)
