"""Manage the output folder of a training run, including any files of an earlier run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from torch import nn

from lightning_modules.training.record import Record
from lightning_modules.training.settings import Settings
from protomask.data import catalogue
from protomask.data.fingerprints import tensors_fingerprint
from protomask.errors import option
from protomask.files import has_signature, locked_folder, write
from protomask.log import log
from protomask.models.backbones import ModelSpec
from protomask.models.loading.weight_files import read_weight_file
from protomask.outputs.folders import check_replaceable, move_aside
from protomask.outputs.ownership import begin_writing, ending_writes

_OUTPUTS = ("last.ckpt", "weights.ckpt", "recipe.yaml")
#: The files that are written in place, as the run goes on.
_WRITTEN_IN_PLACE = ("recipe.yaml", "curves/events.out.tfevents.*", "curves/hparams.yaml")


@dataclass(frozen=True)
class RunFolder:
    """The folder that one training run writes to."""

    path: Path

    @property
    def weights(self) -> Path:
        """The path of the file that holds the final weights."""
        return self.path / "weights.ckpt"

    @property
    def last(self) -> Path:
        """The path of the checkpoint with the full training state, from which the run resumes."""
        return self.path / "last.ckpt"

    @property
    def recipe(self) -> Path:
        return self.path / "recipe.yaml"

    @property
    def curves(self) -> Path:
        return self.path / "curves"

    @contextmanager
    def locked(self, is_main_process: bool) -> Iterator[None]:
        """A context manager that locks the output folder, so that no other run can write to it.

        On entry, it raises an error if this run would overwrite a file that protomask did not
        create.

        In distributed training, only the main process writes to the folder and takes the lock.
        """
        if not is_main_process:
            yield
            return
        with locked_folder(self.path):
            check_replaceable(self.path, self._outputs())
            with ending_writes(self.path):
                yield

    def begin(self, record: Record, is_resumed: bool) -> None:
        """Prepare the folder for training, and write the run's settings to `recipe.yaml`.

        Unless the run is resumed, the files of any earlier run are first moved to a subfolder.
        """
        ckpt = record.values["ckpt"]
        earlier = None if is_resumed else move_aside(self.path, self._outputs())
        if earlier:
            log(f"Moved the earlier run to {earlier}. ({option('resume', True)} continues a run.)")
            ckpt = _place_after_move(ckpt, earlier)
        begin_writing(self.path, _WRITTEN_IN_PLACE)
        write(self.recipe, record.as_yaml(ckpt))

    def move_outdated_guards(self, network: nn.Module) -> None:
        """Move saved OOD detectors (`.guard` files) to a subfolder if the weights have changed.

        Call this before saving `network` as `weights.ckpt`. If `network` differs from the existing
        `weights.ckpt`, that file is moved together with the detectors that were fitted to it.
        """
        guards = self._guards()
        if not guards:
            return
        saved = read_weight_file(self.weights)["state_dict"]
        current = network.state_dict()
        if tensors_fingerprint(saved.values()) != tensors_fingerprint(current.values()):
            # A `.guard` file that stayed next to the new weights would look up to date, but would
            # still make its predictions with the old weights.
            earlier = move_aside(self.path, [*guards, self.weights.name])
            log(f"Moved the guards of the earlier weights to {earlier}, with those weights.")

    def _guards(self) -> list[str]:
        """Return the names of the `.guard` files (saved OOD detectors) next to `weights.ckpt`."""
        if not self.weights.exists():
            return []
        files = (path for path in self.path.glob("*.guard") if not path.is_symlink())
        return [path.name for path in files if has_signature("guard", path)]

    def _outputs(self) -> list[str]:
        """Return the relative paths of the files in this folder that belong to a training run."""
        names = [*_OUTPUTS, *self._guards()]
        for pattern in (*_WRITTEN_IN_PLACE, "curves/checkpoints/*.ckpt"):
            names += [str(file.relative_to(self.path)) for file in self.path.glob(pattern)]
        return names


def choose_folder(settings: Settings, spec: ModelSpec) -> RunFolder:
    """Return the run's output folder, which by default is `checkpoints/<dataset>_<model>`."""
    if settings.out:
        return RunFolder(settings.out)
    listed = catalogue.parse(settings.data.train)
    data_name = listed[0] if listed else Path(settings.data.train).resolve().stem
    model_name = "finetune" if settings.model.fits_head else f"{spec.arch}{spec.depth or ''}"
    return RunFolder(Path("checkpoints", f"{data_name}_{model_name}".replace(":", "_")))


def _place_after_move(ckpt: str | None, earlier: Path) -> str | None:
    """Return the path of the initial weights, `ckpt`, after an old run's files were moved aside.

    The old run's files went to the folder `earlier`. If `ckpt` was one of them, return its new
    path, such as `earlier / "weights.ckpt"`. Otherwise, return `ckpt` unchanged.
    """
    start = Path(ckpt or "").expanduser()
    moved = earlier / start.name
    if not start.exists() and moved.exists():
        return str(moved)
    return ckpt
