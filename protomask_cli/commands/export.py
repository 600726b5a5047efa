"""The command `protomask export`."""

from protomask_cli.parsing.options import GuardOptions


def run(*, out: str | None = None, resize: bool = False, source: GuardOptions) -> None:
    """Export a guard as one ONNX model.

    A guard is a classifier with an out-of-distribution (OOD) detector and a
    threshold, stored in one file. The ONNX model takes a batch of images, and
    returns label, score, p_value and is_ood for each image. A guard that finds
    defects also returns heatmap.

    Args:
        out: The ONNX file to write. The default is the guard's name with the suffix .onnx, in the
            current folder.
        resize: Include the resizing in the ONNX model. It then takes one image of any size, instead
            of a batch.
    """
    from protomask.jobs.load import open_guard

    guard = open_guard(source.guard_source())
    guard.export(out or f"{source.path.stem}.onnx", resize)
