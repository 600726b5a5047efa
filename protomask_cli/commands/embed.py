"""`protomask embed`."""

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
    """Write a backbone's features of each image, with the paths and any labels.

    Args:
        images: images, folders, or one other SRC
        out: the .npz file
        precision: of the backbone
        data_root: where catalogue sets lie or are downloaded to
    """
    from protomask.jobs.embed import embed

    if not images:
        raise InputError("Give the images to embed, as in: protomask embed pets --out pets.npz")
    options = backbone.keywords() | vars(decoding)
    embed(list(images), out=out, precision=precision, data_root=data_root, **options)
