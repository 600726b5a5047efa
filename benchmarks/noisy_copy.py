"""Write a copy of a dataset with Gaussian noise, as an .npz file for `evaluate.py --shifted`."""

import numpy as np
from jsonargparse import auto_cli

from protomask.data.sources import Sources


def main(source: str, out: str, sigma: float = 15, data_root: str = "data") -> None:
    """Add Gaussian noise to the dataset `source`, and write the result to `out`.

    The dataset must be stored as arrays, as cifar10 is. `sigma` is the noise's standard deviation,
    on a pixel scale from 0 to 255.
    """
    pixels = Sources(data_root).open(source).items
    noisy = pixels + np.random.default_rng(0).normal(0, sigma, pixels.shape)
    np.savez(out, images=noisy.round().clip(0, 255).astype(np.uint8))


if __name__ == "__main__":
    auto_cli(main)
