"""Turn a checkpoint and its data into one guard file: weights, detector and threshold.

The detector is fitted on --train, and the threshold set on --id, which training must not have seen.
"""

from dataclasses import dataclass
from pathlib import Path

from protomask.errors import InputError
from protomask.files import output_file
from protomask_cli.options import ScoringOptions
from protomask_cli.parsing import option


@dataclass
class Options(ScoringOptions):
    ckpt: str | None = option(None, "the checkpoint", "FILE")
    detector: str = option("himplos", "a name, or NAME:SETTING=VALUE,...", "NAME")
    tpr: float = option(0.95, "the share of in-distribution images to accept", "X")
    confidence: float | None = option(
        None, "keep that promise with this probability, not only in expectation", "X"
    )
    embed: bool = option(True, "store only the weights' fingerprint")
    out: str | None = option(None, "the guard file; by default beside the checkpoint", "FILE")


def run(options: Options) -> None:
    import torch

    from protomask.data.sets import id_source, open_train
    from protomask.detectors.specs import expand
    from protomask.evaluation.evaluator import Scorer
    from protomask.guard import conformal
    from protomask.guard.guard import Guard
    from protomask_cli.models import sources

    conformal.check_request(options.tpr, options.confidence)
    if options.precision != "float32":
        raise InputError("A guard runs in float32, so its threshold must be set in float32.")
    default = Path(options.ckpt or "model").with_suffix(".guard")
    out = output_file(options.out or default, inputs=[options.ckpt])
    scorer = Scorer(options.ckpt, options)
    if len(labels := expand([options.detector])[0]) > 1:
        raise InputError(f"A guard has one detector, not '{options.detector}'.")
    detectors = scorer.detectors(labels)
    train = open_train(options, scorer)
    source = id_source("id", options, scorer)
    held_out = sources(options).open(source, options.limit, options.seed)
    conformal.threshold_rank(len(held_out), options.tpr, options.confidence)  # before the long run

    module = scorer.score(detectors, train, {"id": held_out})
    if not scorer.trainer.is_global_zero:
        return
    scorer.say_settings(module)
    module.statistics._check_accuracy()
    description, scored = scorer.description, module.scored["id"]
    shape, embedded = (3, *[description.transform.size] * 2), description if options.embed else None
    # A detector that reads no training image still must not be calibrated on them.
    fitted_on = (
        module.fitted_on if len(module.fitted_on) else train.fingerprints(description.transform)
    )
    guard = Guard(module.panel, fitted_on, shape, description.classes, embedded)
    scores = torch.from_numpy(scored.scores[labels[0]])
    guard._calibrate(scores, scored.fingerprints, options.tpr, options.confidence)
    guard.save(out)
    print(f"Threshold {guard.threshold:.6g}, from {len(held_out):,} images of {held_out.origin}.")
    print(f"It accepts {conformal.promise(options.tpr, options.confidence)}.")
    print(f"Wrote {out}. Try: protomask predict --guard {out} IMAGE")
