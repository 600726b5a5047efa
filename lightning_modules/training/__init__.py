"""A whole training run, from the images to the saved weights. Start reading at `train.py`."""
