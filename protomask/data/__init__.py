"""From any source of images to uint8 batches with labels."""
