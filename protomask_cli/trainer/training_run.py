"""A training run's folder: its Trainer, and whether it starts afresh or carries on."""

import os
import signal
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import nn

from datamodules import ImageDataModule
from lightning_modules.averaging import take_averaged_weights
from lightning_modules.stored_runs import is_within_epoch, without_unfinished_epoch
from protomask.data.fingerprints import shared_count, tensors_fingerprint
from protomask.data.splits.earlier_rules import first_rule, second_rule
from protomask.data.splits.holding_out import hold_out
from protomask.errors import InputError, flag_of, some, warn
from protomask.files import has_signature, locked_folder, write
from protomask.log import log
from protomask.models.backbones import OURS
from protomask.models.hardware import has_bfloat16
from protomask.models.loading.checkpoints import stored_spec
from protomask.models.loading.weight_files import read_weight_file, write_weight_file
from protomask.models.passes import input_dtype
from protomask.outputs.folders import check_replaceable, move_aside
from protomask.outputs.ownership import begin_writing, ending_writes
from protomask.reports.text import to_yaml
from protomask_cli.parsing.recipes import RECIPE, read_recipe
from protomask_cli.trainer import cluster
from protomask_cli.trainer.building import device_type, make_trainer
from protomask_cli.trainer.settings import trainer_arguments
from protomask_cli.trainer.stopping import LastCheckpoint, SignalledError, StopIfDiverged

_OUTPUTS = ("last.ckpt", "weights.ckpt", "recipe.yaml")
#: The files that are written in place, as the run goes on.
_WRITTEN_IN_PLACE = ("recipe.yaml", "curves/events.out.tfevents.*", "curves/hparams.yaml")
#: The settings that decide what an epoch's batches hold.
_BATCHING = ("batch_size", "limit", "seed")
#: Those that decide which images are trained on.
_SPLIT = ("train", "held_out", "unknown", "groups")


class TrainingRun:
    """One run of `train`, new or resumed.

    `recipe` holds the command's settings, and is written down with the run. `given_settings` names
    those that are not defaults. A run that takes no steps has nothing to resume.
    """

    def __init__(
        self,
        folder: Path,
        recipe: Mapping[str, Any],
        module: Any,
        given_settings: Collection[str],
        takes_steps: bool,
    ) -> None:
        self.folder, self.recipe, self.module = folder, recipe, module
        self._given_settings = given_settings
        self.resumed = takes_steps and should_resume(folder, recipe["resume"])
        self._files, path = _SafeFiles(), folder / "last.ckpt"
        self._stored = read_weight_file(path) if self.resumed else {}
        #: A resumed run divides its images by the rule that it began with.
        self._rule = self._stored.get("split_rule", 1) if self.resumed else 3
        self.split_rule = {1: first_rule, 2: second_rule}.get(self._rule, hold_out)

        given = trainer_arguments(recipe["trainer"], folder) | {"max_epochs": recipe["epochs"]}
        device = device_type(given)
        reduced = "16-mixed" if device == "cuda" else "32-true"
        is_half = str(given.get("precision")).endswith("16-true")  # SyncBatchNorm would count in it
        defaults = {
            "precision": "bf16-mixed" if has_bfloat16(device) else reduced,
            "benchmark": device == "cuda" and not given.get("deterministic"),
            # The recipes' batches are for one GPU. torchrun starts a process for each by itself.
            "devices": "auto" if "TORCHELASTIC_RUN_ID" in os.environ else 1,
            "sync_batchnorm": not (module.hparams["freeze_batch_norm"] or is_half),
            "default_root_dir": folder / "curves",
            "callbacks": [StopIfDiverged()],
            "plugins": [self._files],
            "num_sanity_val_steps": 0,
        }
        if given.get("barebones"):
            given |= {"enable_checkpointing": False, "enable_progress_bar": False}
        elif given.get("logger", True) is True:
            given["logger"] = TensorBoardLogger(folder, "curves", "", default_hp_metric=False)
        self._last = LastCheckpoint(path)
        if given.get("enable_checkpointing") is not False:
            self._last = LastCheckpoint(
                path, given.pop("max_steps", -1), given.pop("max_time", None)
            )
            defaults["callbacks"].append(self._last)  # type: ignore[attr-defined]
        self.trainer = make_trainer(given, defaults, module.spec.arch not in OURS)
        self._is_whole = True

    @contextmanager
    def owning_folder(self) -> Iterator[None]:
        """Lock the run's folder, and refuse it if a file of the user's is in an output's place."""
        if not self.trainer.is_global_zero:
            yield
            return
        with locked_folder(self.folder):
            check_replaceable(self.folder, self._outputs())
            with ending_writes(self.folder):
                yield

    def begin(self) -> None:
        """Move an earlier run aside, and write the recipe."""
        recipe = {**self.recipe, "resume": False}
        earlier = None if self.resumed else move_aside(self.folder, self._outputs())
        if earlier:
            log(f"Moved the earlier run to {earlier}. (--resume continues a run.)")
            start = Path(recipe["ckpt"] or "").expanduser()
            if not start.exists() and (earlier / start.name).exists():
                recipe["ckpt"] = str(earlier / start.name)
        begin_writing(self.folder, _WRITTEN_IN_PLACE)
        write(self.folder / "recipe.yaml", to_yaml(recipe))

    def move_outdated_guards(self, network: nn.Module) -> None:
        """Move the saved weights and their guards aside, if the run has trained past them.

        Beside new weights, those guards would go on answering for the old ones.
        """
        guards = self._guards()
        if not guards:
            return
        saved = read_weight_file(self.folder / "weights.ckpt")["state_dict"]
        current = network.state_dict()
        if tensors_fingerprint(saved.values()) != tensors_fingerprint(current.values()):
            earlier = move_aside(self.folder, [*guards, "weights.ckpt"])
            log(f"Moved the guards of the earlier weights to {earlier}, with those weights.")

    def _guards(self) -> list[str]:
        """Return the names of the guards that lie beside the run's weights."""
        if not (self.folder / "weights.ckpt").exists():
            return []
        files = (path for path in self.folder.glob("*.guard") if not path.is_symlink())
        return [path.name for path in files if has_signature("guard", path)]

    def _outputs(self) -> list[str]:
        """Return the names of the run's files. Anything else in curves/ is left alone."""
        patterns = (*_WRITTEN_IN_PLACE, "curves/checkpoints/*.ckpt")
        files = (file for pattern in patterns for file in self.folder.glob(pattern))
        return [*_OUTPUTS, *self._guards(), *(str(file.relative_to(self.folder)) for file in files)]

    def fit(self, data: ImageDataModule) -> None:
        """A signal ends the command here, once the run has been saved."""
        self._last.marks |= {
            "images": data.train_set.summary_hash(),
            "contents": sha256(ascii(data.train_set.checksums()).encode()).hexdigest(),
            "split_rule": self._rule,
        }
        if self.resumed:
            self._check_resumable()
        log(f"Precision: {self.trainer.precision}")
        # Lightning calls this once all processes have read their inputs, and before it logs.
        data.prepare_data_per_node = False
        data.prepare_data = self.begin  # type: ignore[method-assign]
        dtype = input_dtype(self.module)
        try:
            self.trainer.fit(self.module, data, ckpt_path=self._last.path if self.resumed else None)
        except SignalledError:
            if self._last.signal:
                self._leave()
        if self.resumed and self.trainer.global_step == self._stored["global_step"]:
            take_averaged_weights(self.trainer, self.module)
        self._is_whole = (
            self.trainer.current_epoch == self.recipe["epochs"] and not self._last.is_cut
        )
        if input_dtype(self.module) != dtype:  # a precision such as bf16-true has converted it
            self.module.to(dtype)

    def finished_recipe(self) -> dict[str, Any] | None:
        """Return the recipe to record with the final weights. A stopped run adds its last step."""
        recipe = self.module.recipe
        if recipe is None or self._is_whole:
            return recipe
        return recipe | {"steps": self.trainer.global_step}

    def end(self) -> None:
        if not self._is_whole:
            step = self.trainer.global_step
            log(f"Stopped early, after step {step:,}. --resume continues the run.")

    def _leave(self) -> None:
        """A script must not go on as if the run were whole."""
        self._is_whole = False
        self.end()
        is_main = self.trainer.is_global_zero  # Lightning would kill it, if another process failed
        if is_main and self._last.signal == signal.SIGTERM:
            raise SystemExit(128 + signal.SIGTERM)
        if is_main:
            cluster.requeue()
        raise SystemExit(0)

    def _check_resumable(self) -> None:
        stored, path, recipe = self._stored, self._last.path, self.recipe
        spec, written = stored_spec(stored, path), self.folder / "recipe.yaml"
        advice = f"Resume with --config {written}, or choose another --out."
        if "optimizer_states" not in stored or spec is None:
            raise InputError(f"{path} holds no training state to resume. Fine-tune it with --ckpt.")
        if spec != self.module.spec:
            others = [k for k, value in vars(spec).items() if value != vars(self.module.spec)[k]]
            raise InputError(
                f"{path} holds {spec}, and this run differs in: {some(others)}. {advice}"
            )
        began = stored.get("hyper_parameters", {}).get("optimizer", "sgd")
        if began != recipe["optimizer"]:
            raise InputError(f"The run in {self.folder} began with --optimizer {began}. {advice}")
        done = stored["epoch"] + (not is_within_epoch(stored))
        if recipe["epochs"] < done:
            raise InputError(
                f"The run in {self.folder} has done {done} epochs, which is over "
                f"--epochs {recipe['epochs']}."
            )

        before = read_recipe(str(written))[0] if written.exists() else {}
        changed = {key for key, value in recipe.items() if before.get(key, value) != value}
        resampled = "limit" in changed or (recipe["limit"] and "seed" in changed)
        if "images" in stored and not resampled:
            marks = [key for key in ("images", "contents") if key in stored]
            differs = any(stored[key] != self._last.marks[key] for key in marks)
        else:  # only the settings can tell
            holds_out = recipe["held_out"] or recipe["unfreeze"]
            differs = not changed.isdisjoint([*_SPLIT, *(("limit", "seed") if holds_out else ())])
        if differs:
            raise InputError(
                f"The run in {self.folder} began with other training images, or another split of "
                f"them. Files must keep their names, labels and content. {advice}"
            )
        self._check_outliers(advice)
        settings = [key for key in recipe if key in changed & {*RECIPE, *_BATCHING, "outliers"}]
        if settings:
            is_finished = done == recipe["epochs"]
            self._change_settings({key: before[key] for key in settings}, is_finished, advice)
        if is_within_epoch(stored) and changed.intersection(_BATCHING):
            warn("The batches have changed, so the unfinished epoch starts again.")
            self._files.repeats_epoch = True

    def _check_outliers(self, advice: str) -> None:
        """Refuse to drop outliers. The checkpoint lists them, so that no test set holds one."""
        before, now = self._stored["protomask"].get("outliers"), self.module.outliers
        if before is not None and (now is None or shared_count(before, now) < len(before)):
            raise InputError(
                f"The run in {self.folder} began with outliers that it is no longer given. {advice}"
            )

    def _change_settings(self, before: dict[str, Any], is_finished: bool, advice: str) -> None:
        """Let the changed settings apply from here on, if they were asked for and can apply."""
        asked_for = set(self._given_settings)
        if "max_epochs" in self.recipe["trainer"]:
            asked_for.add("epochs")
        forgotten = [flag_of(key, value) for key, value in before.items() if key not in asked_for]
        if forgotten:
            raise InputError(
                f"The run in {self.folder} began with {some(forgotten)}, which this command leaves "
                f"out. {advice}"
            )
        if is_finished and "epochs" not in before:
            raise InputError(
                f"The run in {self.folder} has finished, so no step would use the changed "
                f"{some(map(flag_of, before))}. Raise --epochs, or start again without --resume."
            )
        warn(f"The run resumes with other settings than it began with: {some(before)}.")


class _SafeFiles(TorchCheckpointIO):
    """Lightning's checkpoint files, written atomically and read without running code."""

    repeats_epoch = False

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_weight_file(Path(path), checkpoint)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        content = read_weight_file(Path(path))
        return without_unfinished_epoch(content) if self.repeats_epoch else content


def should_resume(out: Path, resume: bool) -> bool:
    """With --resume, or when SLURM has requeued the job that wrote the checkpoint."""
    path = out / "last.ckpt"
    if not path.exists() or not (resume or cluster.was_requeued()):
        return False
    return resume or read_weight_file(path).get("job") in (None, os.environ.get("SLURM_JOB_ID"))
