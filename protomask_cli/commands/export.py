"""`protomask export`."""

from protomask_cli.parsing.options import GuardOptions


def run(*, out: str | None = None, resize: bool = False, source: GuardOptions) -> None:
    """Write a guard as one ONNX graph, from a batch of images to label, score, p_value and is_ood.

    Args:
        out: the ONNX file; by default GUARD.onnx in this folder
        resize: take one image of any size, and resize it in the graph
    """
    from protomask.jobs.load import open_guard

    guard = open_guard(source.guard_source())
    guard.export(out or f"{source.path.stem}.onnx", resize)
