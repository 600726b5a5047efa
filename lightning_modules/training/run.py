"""The steps of a training run, once its data, its model and its folder are known."""

import signal
from typing import Any, NoReturn

from torch import Tensor, nn

from lightning_modules.averaging import added_epochs, take_averaged_weights
from lightning_modules.trainer import cluster
from lightning_modules.training.data import RunData, make_datamodule
from lightning_modules.training.folder import RunFolder
from lightning_modules.training.model import RunModule
from lightning_modules.training.resuming import StoredRun
from lightning_modules.training.run_trainer import make_run_trainer
from lightning_modules.training.settings import Settings
from lightning_modules.training.stopping import SignalledError
from protomask.engine.backbone import Backbone
from protomask.engine.cache import cache_root
from protomask.engine.runtime import Runtime
from protomask.errors import option
from protomask.jobs import finetune
from protomask.log import log
from protomask.models.backbones import ModelSpec
from protomask.models.hardware import devices_text
from protomask.models.loading.checkpoints import save_classifier
from protomask.models.passes import input_dtype


class TrainingRun:
    """One training run, whose methods train the network in place, save it and report on it.

    `stored` is the earlier run to resume, or None for a new run.
    """

    def __init__(
        self,
        settings: Settings,
        data: RunData,
        network: nn.Module,
        spec: ModelSpec,
        folder: RunFolder,
        stored: StoredRun | None,
    ) -> None:
        self._settings = settings
        self._data = data
        self._network = network
        self._spec = spec
        self._folder = folder
        self._stored = stored
        is_resumed = stored is not None
        self._module = RunModule(network, spec, settings, data.class_weights, folder, is_resumed)
        has_other_batches = stored is not None and stored.has_other_batches
        self._trainer, self._last = make_run_trainer(
            settings, data, spec, folder, has_other_batches
        )
        #: The pixel hashes of the outlier images that training has used.
        self._outliers: Tensor | None = None
        self._has_stopped_early = False

    @property
    def is_main_process(self) -> bool:
        return self._trainer.is_global_zero

    def announce(self) -> None:
        """Print the model, the number of training images, the preprocessing and the devices."""
        verb = "Resuming" if self._stored else "Training"
        processes = self._trainer.world_size if self._settings.model.takes_steps else 1
        log(f"{verb} {self._spec} on {len(self._data.sets.train):,} images")
        log(f"Transform: {self._spec.transform}")
        log(f"Device: {devices_text(self._trainer.strategy.root_device, processes)}")

    def fit_head(self) -> None:
        """Fit a new classification layer on the features of the frozen backbone."""
        finetune.fit_new_head(self._backbone(), self._data.fitting, self._settings.seed)

    def try_unfreezing(self) -> None:
        """Fine-tune the whole network, and undo the fine-tuning unless it helps on validation data.

        The baseline is the network before this call: a frozen backbone with a newly fitted head.
        """
        assert self._data.validation is not None
        baseline = finetune.measure_baseline(self._backbone(), self._data.validation)
        self.fit()
        images = self._data.sets.train
        finetune.keep_the_better(self._backbone, baseline, images, self._settings.seed)

    def fit(self) -> None:
        """Train the whole network with Lightning's Trainer.

        If the process receives SIGTERM or SLURM's SIGUSR1, this saves a checkpoint and exits.
        """
        datamodule = make_datamodule(self._settings, self._data, self._spec.transform)
        # This refuses outliers that are in a test set, before any file is written.
        self._outliers = datamodule.outlier_fingerprints
        if self._stored:
            self._stored.check(self._spec, self._data.marks, self._outliers)
        log(f"Precision: {self._trainer.precision}")

        dtype = input_dtype(self._module)
        resume_from = self._folder.last if self._stored else None
        try:
            self._trainer.fit(self._module, datamodule, ckpt_path=resume_from)
        except SignalledError:
            if self._last and self._last.signal:
                self._exit_on_signal(self._last.signal)

        if self._stored and self._trainer.global_step == self._stored.global_step:
            take_averaged_weights(self._trainer, self._module)
        if input_dtype(self._module) != dtype:  # A precision such as bf16-true has converted it.
            self._module.to(dtype)
        is_cut = self._last is not None and self._last.is_cut
        epochs = self._settings.steps.epochs + added_epochs(self._trainer, self._module)
        has_all_epochs = self._trainer.current_epoch >= epochs
        self._has_stopped_early = is_cut or not has_all_epochs

    def save_weights(self) -> None:
        """Write the final weights to `weights.ckpt`, with the data split and training settings."""
        model, folder = self._settings.model, self._folder
        if not model.takes_steps:  # Otherwise, the module has done this under the Trainer.
            folder.begin(self._settings.record, is_resumed=False)
        folder.move_outdated_guards(self._network)
        save_classifier(
            folder.weights,
            self._network,
            self._spec,
            split=self._data.sets.split,
            detector=finetune.DETECTOR if model.fits_head else None,
            recipe=self._finished_recipe(),
            outliers=self._outliers,
        )
        curves = f" Curves: tensorboard --logdir {folder.curves}" if model.takes_steps else ""
        log(f"Saved {folder.weights}.{curves}")

    def report(self) -> None:
        """Log the accuracy on the held-out images, and whether the run has stopped early."""
        finetune.report_held_out(self._backbone, self._data.sets, self._settings.model.fits_head)
        if self._has_stopped_early:
            self._log_stop()

    def _backbone(self) -> Backbone:
        """Return a `Backbone`, which extracts features with the network's current weights."""
        settings = self._settings
        # A batch size from a settings file is meant for training, and is too small for inference.
        is_typed = "batch_size" in settings.record.typed
        runtime = Runtime(
            tuned=settings.machine.tuned,
            batch_size=settings.steps.batch_size if is_typed else None,
            workers=settings.machine.workers,
            cache_dir=cache_root(),
        )
        network = self._network.to(self._trainer.strategy.root_device)
        return Backbone(network, self._spec.transform, runtime, spec=self._spec, all_extras=True)

    def _finished_recipe(self) -> dict[str, Any] | None:
        """Return the training settings to save with the final weights, or None if not known.

        If the run has stopped early, the number of completed steps is included.
        """
        recipe = self._module.recipe
        if recipe is not None and self._has_stopped_early:
            return recipe | {"steps": self._trainer.global_step}
        return recipe

    def _exit_on_signal(self, number: int) -> NoReturn:
        """Raise `SystemExit`, because training was interrupted by the signal `number`.

        Exiting stops the user's script from carrying on as if training had finished. If the signal
        is SIGUSR1, the SLURM job is requeued first.
        """
        self._log_stop()
        if not self.is_main_process:
            raise SystemExit(0)  # Lightning kills the main process if another one fails.
        if number == signal.SIGTERM:
            raise SystemExit(128 + signal.SIGTERM)
        cluster.requeue()
        raise SystemExit(0)

    def _log_stop(self) -> None:
        step = self._trainer.global_step
        log(f"Stopped early, after step {step:,}. {option('resume', True)} continues the run.")
