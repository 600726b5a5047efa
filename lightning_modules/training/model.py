"""The network that a run starts from, and the LightningModule that trains it."""

import torch
from torch import nn

from lightning_modules.classifier import ClassifierModule
from lightning_modules.training.folder import RunFolder
from lightning_modules.training.recipe_record import recorded_recipe
from lightning_modules.training.resuming import should_resume
from lightning_modules.training.settings import Settings
from protomask.data.splits.training_sets import TrainingSets
from protomask.jobs.finetune import BACKBONE
from protomask.models.backbones import ModelSpec
from protomask.models.loading.overrides import model_to_train


def starting_model(settings: Settings, sets: TrainingSets) -> tuple[nn.Module, ModelSpec]:
    """Build or load the network to train, and return it with its `ModelSpec`.

    The network has one output for each class in `sets`.
    """
    model = settings.model
    ckpt = _starting_weights(settings)
    torch.manual_seed(settings.seed)
    return model_to_train(
        ckpt,
        sets.classes,
        sets.dataset,
        arch=model.arch,
        weights=model.weights,
        entry=model.entry,
        transform=model.transform,
        depth=model.depth,
    )


def _starting_weights(settings: Settings) -> str | None:
    model = settings.model
    if model.fits_head:
        return model.ckpt if model.is_pretrained else BACKBONE
    if model.ckpt and settings.out:
        folder = RunFolder(settings.out)
        if should_resume(folder, settings.resume):
            return str(folder.last)  # The user's `ckpt` may have been moved aside since.
    return model.ckpt


class RunModule(ClassifierModule):
    """The `ClassifierModule` that `train` uses, which also prepares the run's output folder."""

    def __init__(
        self,
        network: nn.Module,
        spec: ModelSpec,
        settings: Settings,
        class_weights: list[float] | None,
        folder: RunFolder,
        is_resumed: bool,
    ) -> None:
        steps = settings.steps
        super().__init__(
            network,
            loss=steps.loss,
            optimizer=steps.optimizer,
            scheduler=steps.scheduler,
            lr=steps.lr,
            momentum=steps.momentum,
            weight_decay=steps.weight_decay,
            milestones=steps.milestones,
            class_weights=class_weights,
            freeze_batch_norm=settings.model.fits_head,
            compile=settings.machine.compile,
        )
        self.spec = spec
        self.recipe = recorded_recipe(settings)
        self.prepare_data_per_node = False
        self._folder = folder
        self._run_record = settings.record
        self._is_resumed = is_resumed

    def _is_stopped_within_epoch(self) -> bool:
        """Always return False, so that `ClassifierModule` logs no metrics for an unfinished epoch.

        The resumed run logs that epoch when it finishes it. If the interrupted run logged it as
        well, the epoch would appear twice in the training curves.
        """
        return False

    def prepare_data(self) -> None:
        """Move any earlier run's files out of the output folder, and write `recipe.yaml`.

        Lightning calls this hook on the main process only, before training starts.
        """
        # Do not move the old files before this hook, because the other processes of a multi-GPU run
        # may still need to read them. Do not move them after it either, because the new run's first
        # log files could be moved along with them.
        self._folder.begin(self._run_record, self._is_resumed)
