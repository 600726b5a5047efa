"""Turning whatever a guard is given into a batch that its model takes."""

from pathlib import Path
from typing import Any

from torch import Tensor

from protomask.data.preprocessing.batches import as_batch, check_input_shape, refuse_raw
from protomask.data.preprocessing.transform import Transform
from protomask.data.scanning import named_images, paths_in
from protomask.data.sources import Sources
from protomask.errors import InputError, some
from protomask.guard.provenance import InputForm


class InputReader:
    """Reads images, and refuses those that are not of the form that a guard was fitted on."""

    def __init__(self, transform: Transform | None, form: InputForm, sources: Sources) -> None:
        self.transform, self.form, self.sources = transform, form, sources
        self._has_checked_floats = False

    def batch_of(self, images: Any) -> Tensor:
        """Return floats as they are, and any other images as uint8 of the right size."""
        batch = as_batch(self._with_folders_listed(images), self.transform)
        if len(batch):
            check_input_shape(batch.shape[1:], self.form.shape, self.form.has_any_size)
        # Reading values from a GPU makes the host wait. So only its first batch is checked.
        if batch.is_cpu or not self._has_checked_floats:
            self._has_checked_floats |= batch.is_floating_point()
            refuse_raw(batch, self.transform, self.form.is_signed)
        return batch

    def _with_folders_listed(self, images: Any) -> Any:
        """Replace each folder, archive or table among the paths by its images."""
        paths = paths_in(images)
        if not any(self._is_a_set(Path(path).expanduser()) for path in paths):
            return images
        listed = [image for path in paths for _, image in named_images(path, self.sources)]
        if not listed:
            raise InputError(f"There is no image in {some(paths)}.")
        return listed

    def _is_a_set(self, path: Path) -> bool:
        return path.is_dir() or (path.exists() and self.sources.needs_a_reader(path))
