"""The one way from an image to a uint8 batch, and from there to the model's input."""
