"""Find the run to resume, and check that it can continue with the current settings."""

import os
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from lightning_modules.averaging import is_of_added_epoch
from lightning_modules.stored_runs import is_within_epoch
from lightning_modules.trainer import cluster
from lightning_modules.training.folder import RunFolder
from lightning_modules.training.record import RECIPE, Record
from lightning_modules.training.settings import Settings
from protomask.data.fingerprints import shared_count
from protomask.data.preprocessing.augment import CROP_FLIP
from protomask.errors import ON_COMMAND_LINE, InputError, option, some, warn
from protomask.models.backbones import ModelSpec
from protomask.models.loading.checkpoints import stored_spec
from protomask.models.loading.weight_files import read_weight_file
from protomask.settings.files import read_settings

#: The settings that decide what an epoch's batches hold.
_BATCHING = ("batch_size", "limit", "seed")
#: The settings that decide which images are trained on.
_SPLIT = ("train", "held_out", "unknown", "groups")
#: The settings that may change when a run resumes, if the user asks for that.
_CHANGEABLE = (*RECIPE, *_BATCHING, "outliers")


class StoredRun:
    """The checkpoint of an earlier training run, with checks that the run can be resumed.

    `folder` is the run's output folder, and `record` holds the settings to resume it with.
    """

    def __init__(self, folder: RunFolder, record: Record) -> None:
        self._folder = folder
        self._record = record
        self._checkpoint = read_weight_file(folder.last)
        #: The earlier value of each setting that has changed.
        self._changed = _changed_settings(folder, record)

    @property
    def split_rule(self) -> int:
        """The version of the algorithm that split the run's images into training and held-out sets.

        Checkpoints from protomask's first release do not record a version, so 1 is assumed.
        """
        return self._checkpoint.get("split_rule", 1)

    @property
    def global_step(self) -> int:
        return self._checkpoint["global_step"]

    @property
    def has_other_batches(self) -> bool:
        """Whether the resumed run will draw different batches than the saved run did.

        That is the case if the setting `batch_size`, `limit` or `seed` has changed.
        """
        return any(name in self._changed for name in _BATCHING)

    def check(self, spec: ModelSpec, marks: Mapping[str, Any], outliers: Tensor | None) -> None:
        """Check that the saved run can be resumed with the current model, data and settings.

        An incompatible change, such as a different model, raises an error. A permitted change, such
        as a new learning rate, gives a warning.

        Args:
            spec: The description of the current model.
            marks: The hashes of the current training images.
            outliers: The pixel hash of each current outlier image, or None if there are none.
        """
        self._check_model(spec)
        self._check_optimizer()
        self._check_length()
        self._check_images(marks)
        self._check_outliers(outliers)
        self._check_changed_settings()
        if self.has_other_batches and is_within_epoch(self._checkpoint):
            warn("The batches have changed, so the unfinished epoch starts again.")

    def _check_model(self, spec: ModelSpec) -> None:
        path = self._folder.last
        stored = stored_spec(self._checkpoint, path)
        if "optimizer_states" not in self._checkpoint or stored is None:
            raise InputError(
                f"{path} holds no training state to resume. Fine-tune it with {option('ckpt')}."
            )
        if stored != spec:
            differing = [name for name, value in vars(stored).items() if value != vars(spec)[name]]
            raise InputError(
                f"{path} holds {stored}, and this run differs in: {some(differing)}. "
                f"{self._advice()}"
            )

    def _check_optimizer(self) -> None:
        stored = self._checkpoint.get("hyper_parameters", {}).get("optimizer", "sgd")
        if stored != self._record.values["optimizer"]:
            raise self._began_with(option("optimizer", stored))

    def _check_length(self) -> None:
        epochs = self._record.values["epochs"]
        if epochs < self._epochs_done():
            raise InputError(
                f"The run in {self._folder.path} has done {self._epochs_done()} epochs, which is "
                f"over {option('epochs', epochs)}."
            )
        if epochs > self._epochs_done() and is_of_added_epoch(self._checkpoint):
            raise InputError(
                f"The run in {self._folder.path} has ended with StochasticWeightAveraging, which "
                "replaced the weights that more epochs would go on from. Fine-tune the result "
                f"with {option('ckpt')} and another {option('out')}."
            )

    def _check_images(self, marks: Mapping[str, Any]) -> None:
        if self._has_other_images(marks):
            raise self._began_with(
                "other training images, or another split of them. "
                "Files must keep their names, labels and content"
            )

    def _has_other_images(self, marks: Mapping[str, Any]) -> bool:
        values, changed, stored = self._record.values, self._changed, self._checkpoint
        is_resampled = "limit" in changed or (values["limit"] and "seed" in changed)
        if "images" in stored and not is_resampled:
            return any(stored[key] != marks[key] for key in ("images", "contents") if key in stored)

        # There are no hashes to compare, so only the settings can tell.
        deciding = list(_SPLIT)
        if values["held_out"] or values["unfreeze"]:
            deciding += ["limit", "seed"]
        return any(name in changed for name in deciding)

    def _check_outliers(self, outliers: Tensor | None) -> None:
        """Raise an error if a resumed run no longer has all the outlier images that it began with.

        Outliers are extra training images that belong to no class. `outliers` holds a hash of each
        one that the run has now.
        """
        # Evaluation uses a checkpoint's list of outliers to verify that the model was not trained
        # on test images. The resumed run's checkpoints will list only `outliers`, so an image that
        # was dropped now would escape that verification.
        stored = self._checkpoint["protomask"].get("outliers")
        if stored is None:
            return
        if outliers is None or shared_count(stored, outliers) < len(stored):
            raise self._began_with("outliers that it is no longer given")

    def _check_changed_settings(self) -> None:
        """Warn if the training settings differ from those of the run that is being resumed.

        In two cases, a difference raises an error instead:

        - The user did not ask for the change. For example, the saved run had `lr=0.01`, and `lr`
          has now fallen back to its default because it was left out.
        - The saved run has already finished, so no training step would use the new value.
        """
        changed = {name: value for name, value in self._changed.items() if name in _CHANGEABLE}
        if not changed:
            return
        asked_for = set(self._record.given)
        if "max_epochs" in self._record.values["trainer"]:
            asked_for.add("epochs")
        left_out = [option(name, value) for name, value in changed.items() if name not in asked_for]
        if left_out:
            raise self._began_with(f"{some(left_out)}, which this command leaves out")

        is_finished = self._epochs_done() == self._record.values["epochs"]
        if is_finished and "epochs" not in changed:
            raise InputError(
                f"The run in {self._folder.path} has finished, so no step would use the changed "
                f"{some(map(option, changed))}. Raise {option('epochs')}, or start again without "
                f"{option('resume', True)}."
            )
        warn(f"The run resumes with other settings than it began with: {some(changed)}.")

    def _epochs_done(self) -> int:
        last_epoch = self._checkpoint["epoch"]
        if is_within_epoch(self._checkpoint) or is_of_added_epoch(self._checkpoint):
            return last_epoch
        return last_epoch + 1

    def _began_with(self, what: str) -> InputError:
        return InputError(f"The run in {self._folder.path} began with {what}. {self._advice()}")

    def _advice(self) -> str:
        source = "--config" if ON_COMMAND_LINE.get() else "the settings in"
        return f"Resume with {source} {self._folder.recipe}, or choose another {option('out')}."


def find_stored_run(folder: RunFolder, settings: Settings) -> StoredRun | None:
    """Return the run to resume, or None if this run starts afresh."""
    if settings.model.takes_steps and should_resume(folder, settings.resume):
        return StoredRun(folder, settings.record)
    return None


def should_resume(folder: RunFolder, is_asked: bool) -> bool:
    """Return whether training should resume from the folder's `last.ckpt`.

    If that file exists, training resumes in two cases:

    - The user has asked to resume (`is_asked`).
    - SLURM has requeued this job, and the job wrote the file before it was interrupted.
    """
    if not folder.last.exists():
        return False
    if is_asked:
        return True
    if not cluster.was_requeued():
        return False
    job = read_weight_file(folder.last).get("job")
    return job in (None, os.environ.get("SLURM_JOB_ID"))


def _changed_settings(folder: RunFolder, record: Record) -> dict[str, Any]:
    """Compare the current settings in `record` with the earlier run's `recipe.yaml`.

    Return `{name: earlier value}` for each setting that has changed.
    """
    if not folder.recipe.exists():
        return {}
    before, _ = read_settings(folder.recipe)
    # Older releases did not record `augment`, and always used this one.
    before.setdefault("augment", CROP_FLIP)
    return {
        name: before[name]
        for name, value in record.values.items()
        if name in before and before[name] != value
    }
