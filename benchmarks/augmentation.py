"""Measure the training loader's throughput on 32 x 32 images with each augmentation.

The loader runs alone on the CPU, without a model. The images are random.
"""

from collections import deque
from functools import partial

import numpy as np
from jsonargparse import auto_cli
from timing import race, timed

from datamodules import ImageDataModule
from protomask.data.image_set import ImageSet
from protomask.data.splits.training_sets import TrainingSets


def main(images: int = 2048, rounds: int = 5) -> None:
    """Time `rounds` epochs with each augmentation, on a dataset of `images` random images."""
    pixels = np.random.default_rng(0).integers(256, size=(images, 32, 32, 3), dtype=np.uint8)
    image_set = ImageSet("random", pixels, np.arange(images) % 10)
    sets = TrainingSets(image_set, None, tuple("0123456789"), None, None)
    rivals = {}
    for name in ("crop_flip", "randaugment", "trivial_augment"):
        loader = ImageDataModule(sets, augment=name).train_dataloader()
        read_one_epoch = partial(deque, loader, maxlen=0)
        rivals[name] = timed(read_one_epoch)
    race(rivals, rounds, images)


if __name__ == "__main__":
    auto_cli(main)
