"""Load a model from a file, a folder or the Hugging Face hub, without running code from it."""
