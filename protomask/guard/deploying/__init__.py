"""Putting a guard to work: the HTTP server, the batch job and the ONNX graph."""
