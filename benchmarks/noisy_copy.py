"""Write a set with Gaussian noise on it, as an .npz for `evaluate.py --shifted`."""

import numpy as np
from jsonargparse import auto_cli

from protomask.data.sources import Sources


def main(source: str, out: str, sigma: float = 15, data_root: str = "data") -> None:
    """`source` is a set of arrays, such as cifar10, and `sigma` is in grey levels of 255."""
    pixels = Sources(data_root).open(source).items
    noisy = pixels + np.random.default_rng(0).normal(0, sigma, pixels.shape)
    np.savez(out, images=noisy.round().clip(0, 255).astype(np.uint8))


if __name__ == "__main__":
    auto_cli(main)
