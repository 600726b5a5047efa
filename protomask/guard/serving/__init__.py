"""A guard behind HTTP. It needs the extra `serve`."""
