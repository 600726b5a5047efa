"""The flags of a tiny training run, and readers of what a run writes."""

from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

TINY = ["--arch", "densenet", "--depth", 10, "--trainer.accelerator", "cpu"]


def curve(folder, tag):
    events = EventAccumulator(str(folder)).Reload().Scalars(tag)
    # Event files that were opened in the same second are read in the order of their process ids.
    return [event.value for event in sorted(events, key=lambda event: event.wall_time)]


def weights(folder):
    return torch.load(Path(folder, "weights.ckpt"), weights_only=True)["state_dict"]
