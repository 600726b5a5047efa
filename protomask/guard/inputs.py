"""Converting the images that are passed to a guard into a batch for its model."""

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
    """Converts the user's images to batches, and checks that the model can take them.

    It raises an error if a batch has the wrong shape, or if a float batch does not appear to be
    normalised like the training images.
    """

    def __init__(self, transform: Transform | None, form: InputForm, sources: Sources) -> None:
        self.transform, self.form, self.sources = transform, form, sources
        self._has_checked_floats = False

    def batch_of(self, images: Any) -> Tensor:
        """Return the images as one validated batch.

        A float tensor is not converted. Any other images are decoded and resized to a uint8 batch.
        """
        batch = as_batch(self._with_folders_listed(images), self.transform)
        if len(batch):
            check_input_shape(batch.shape[1:], self.form.shape, self.form.has_any_size)
        # Reading values from a GPU forces a synchronisation, so only the first float batch on a GPU
        # is checked.
        if batch.is_cpu or not self._has_checked_floats:
            self._has_checked_floats |= batch.is_floating_point()
            refuse_raw(batch, self.transform, self.form.is_signed)
        return batch

    def _with_folders_listed(self, images: Any) -> Any:
        """Expand each path of a folder, archive or table in `images` into the images it holds."""
        paths = paths_in(images)
        if not any(self._is_a_set(Path(path).expanduser()) for path in paths):
            return images
        listed = [image for path in paths for _, image in named_images(path, self.sources)]
        if not listed:
            raise InputError(f"There is no image in {some(paths)}.")
        return listed

    def _is_a_set(self, path: Path) -> bool:
        return path.is_dir() or (path.exists() and self.sources.needs_a_reader(path))
