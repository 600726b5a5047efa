"""Read images from any supported source, and turn them into uint8 batches with labels."""
