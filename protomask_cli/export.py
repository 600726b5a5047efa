"""Write a guard as one ONNX graph, from a batch of images to label, score, p_value and is_ood."""

from dataclasses import dataclass
from pathlib import Path

from protomask_cli.guards import GuardOptions, guard_path, open_guard
from protomask_cli.parsing import option


@dataclass
class Options(GuardOptions):
    out: str | None = option(None, "the ONNX file; by default GUARD.onnx in this folder", "FILE")


def run(options: Options) -> None:
    from protomask.files import output_file
    from protomask.guard.onnx_export import export_guard

    source = guard_path(options)
    out = output_file(options.out or f"{Path(source).stem}.onnx", inputs=[source, options.ckpt])
    guard = open_guard(options)
    difference = export_guard(guard, out)
    kind = "uint8" if guard.transform else "float32"
    print(f"Wrote {out}. Input 'images': {kind}, N x {' x '.join(map(str, guard._input_shape))}.")
    print(f"On a probe batch, onnxruntime's scores are within {difference:.1e} of PyTorch's.")
