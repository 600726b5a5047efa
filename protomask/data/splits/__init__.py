"""Split images into training and held-out sets, and record that split in a checkpoint."""
