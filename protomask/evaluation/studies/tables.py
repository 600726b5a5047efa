"""The studies that compare variants of HIMPLoS on the test sets."""

from collections.abc import Sequence

from protomask.detectors.registry import settings_of
from protomask.evaluation.studies import plots
from protomask.evaluation.studies.context import Context

_CLIP_MULTIPLES = (0.125, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5)


def ablation(context: Context) -> None:
    """Run the ablation study, which removes one of the HIMPLoS detector's components at a time.

    The three components are activation clipping (ReAct), feature masking and logit smoothing. For
    comparison, the table also shows full HIMPLoS, ReAct alone, and the plain energy score.
    """
    context.compare(
        {
            "energy": "none (Energy)",
            # As in the paper, this row uses the default clipping threshold of ReAct, not that of
            # HIMPLoS.
            "react": "ReAct",
            "himplos:smoothing=false": "ReAct + masking",
            "himplos:p=0": "ReAct + smoothing",
            "himplos:clip=inf": "masking + smoothing",
            "himplos": "all three (HIMPLoS)",
        }
    )


def compatibility(context: Context, odin: bool) -> None:
    """Evaluate the MSP and energy scores alone, combined with ReAct, and combined with HIMPLoS.

    If `odin` is true, the ODIN score is evaluated in the same three ways.
    """
    titles = {}
    scores = ["MSP", "Energy", "ODIN"] if odin else ["MSP", "Energy"]
    for score in scores:
        titles[score.lower()] = score
        titles[f"react:score={score.lower()}"] = f"{score} + ReAct"
        titles[f"himplos:score={score.lower()}"] = f"{score} + HIMPLoS"
    context.compare(titles | {"line": "LINe", "line:smoothing=true": "LINe + smoothing"})


def sweep(context: Context, percentiles: Sequence[float], clips: Sequence[float]) -> None:
    """Evaluate and plot HIMPLoS and LINe over ranges of clipping thresholds and percentiles."""
    if not clips:
        fitted = context.run(["himplos"], {})
        clip = settings_of(fitted.detector_set.detectors["himplos"])["clip"]
        clips = [float(f"{multiple * clip:.3g}") for multiple in _CLIP_MULTIPLES]
    sweeps = {
        "clip": (clips, ["himplos:clip", "line:clip"]),
        "masking percentile": (percentiles, ["himplos:p", "line:pa"]),
    }
    grids = {
        setting: f"{setting}=[{','.join(f'{value:g}' for value in values)}]"
        for values, settings in sweeps.values()
        for setting in settings
    }
    if (outcome := context.compare(context.choose([*grids.values()]).titles)) is None:
        return
    _, results = outcome
    average = next(iter(results.groups))
    for name, (values, settings) in sweeps.items():
        curves = {
            results.title(setting.partition(":")[0]): {
                value: results[f"{setting}={value:g}", average] for value in sorted(values)
            }
            for setting in settings
        }
        axis = f"{name}, on the validation sets" if results.follows_openood else name
        context.save_plot(name.replace(" ", "_"), plots.sweep(curves, axis, results.fpr_metric))
