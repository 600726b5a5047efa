"""The names that `--trainer.KEY` takes."""

import difflib
from typing import Any

from protomask.errors import unknown
from protomask_cli.parsing.recipes import key_of

#: The Trainer's arguments, so that a slip is answered without the seconds that its import takes.
TRAINING_SETTINGS = """
max_epochs min_epochs max_steps min_steps max_time limit_train_batches limit_predict_batches
overfit_batches val_check_interval check_val_every_n_epoch num_sanity_val_steps log_every_n_steps
accumulate_grad_batches gradient_clip_val gradient_clip_algorithm detect_anomaly sync_batchnorm
reload_dataloaders_every_n_epochs enable_model_summary
""".split()  # noqa: SIM905
_OTHERS = """
accelerator strategy devices num_nodes precision logger callbacks fast_dev_run limit_val_batches
limit_test_batches enable_checkpointing enable_progress_bar deterministic benchmark inference_mode
use_distributed_sampler profiler barebones plugins default_root_dir enable_autolog_hparams
model_registry
""".split()  # noqa: SIM905
KNOWN_SETTINGS = TRAINING_SETTINGS + _OTHERS


def check_trainer_settings(settings: dict[str, Any]) -> None:
    """Respell the names and refuse slips. Lightning judges a name that is like none of ours."""
    for name in list(settings):
        key = key_of(str(name))
        settings[key] = settings.pop(name)
        if key not in KNOWN_SETTINGS and difflib.get_close_matches(
            key, KNOWN_SETTINGS, cutoff=0.75
        ):
            raise unknown("Trainer setting", name, KNOWN_SETTINGS)
