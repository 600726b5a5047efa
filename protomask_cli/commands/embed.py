"""The command `protomask embed`."""

from collections.abc import Sequence
from typing import Literal

from protomask.errors import InputError
from protomask_cli.parsing.options import BackboneOptions, DecodingOptions


def run(
    images: Sequence[str] = (),
    *,
    out: str = "features.npz",
    precision: Literal["float32", "bfloat16", "float16"] = "float32",
    data_root: str = "data",
    backbone: BackboneOptions,
    decoding: DecodingOptions,
) -> None:
    """Compute a feature vector for each image, and write the vectors to an .npz file.

    The file also holds the images' paths, and their labels if they have any.

    A dataset (SRC) is a folder, an archive, a table such as a CSV file, an .npz
    file, or a built-in name such as cifar100:train. `protomask data` lists those
    names.

    Args:
        images: Image files and folders, or one dataset (SRC). You can give these directly after the
            command, without --images.
        out: The .npz file to write.
        precision: The floating-point type in which the model runs.
        data_root: The folder in which built-in datasets are stored.
    """
    from protomask.jobs.embed import embed

    if not images:
        raise InputError("Give the images to embed, as in: protomask embed pets --out pets.npz")
    options = backbone.keywords() | vars(decoding)
    embed(list(images), out=out, precision=precision, data_root=data_root, **options)
