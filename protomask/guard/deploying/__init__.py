"""Deploying a guard: the HTTP server, the batch job and the ONNX export."""
