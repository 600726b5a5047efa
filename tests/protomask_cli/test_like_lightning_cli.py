"""The same Trainer settings build the same objects here and in LightningCLI."""

import inspect
import shlex
from pathlib import Path

import pytest
import torch
import yaml
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser
from torch.nn.parallel import DistributedDataParallel
from torch.utils.tensorboard import SummaryWriter

from lightning_modules.trainer.settings import trainer_arguments
from protomask import InputError
from protomask.reports.text import to_yaml
from protomask.settings.types import as_list
from tests.protomask_cli.test_settings import options
from tests.protomask_cli.training_runs import TINY

FILE = """
trainer:
  logger: {class_path: CSVLogger, init_args: {save_dir: logs, name: first}}
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {filename: "{epoch}-{step}", train_time_interval: "0:10:00", save_top_k: -1}
    - class_path: GradientAccumulationScheduler
      init_args: {scheduling: {0: 2, 2: 1}}
"""
#: In these, `@` stands for `--trainer.`.
FLAGS = [
    "@callbacks+ ModelCheckpoint @callbacks.filename '{epoch}-{step}'",
    "@callbacks ModelCheckpoint @callbacks.init_args.filename '[a]{epoch:02d}'",
    "@callbacks+ ModelCheckpoint @callbacks.train_time_interval 0:10:00 @callbacks.save_last link",
    "@callbacks+ ModelCheckpoint @callbacks.train_time_interval '1 day, 2:00:00'",
    "@callbacks+ GradientAccumulationScheduler @callbacks.scheduling '{0: 2, 2: 1}'",
    "@callbacks+ Timer @callbacks.duration 00:00:10:00 @callbacks+ ModelSummary "
    "@callbacks.max_depth 2",
    "@callbacks+ StochasticWeightAveraging @callbacks.swa_lrs 1e-2 @callbacks.swa_epoch_start 2",
    "@callbacks+ EarlyStopping @callbacks.init_args.monitor a @callbacks.monitor b "
    "@callbacks.min_delta 1",
    "@profiler SimpleProfiler @profiler.filename times @profiler.init_args.extended false",
    "@profiler.class_path AdvancedProfiler @profiler.line_count_restriction 2",
    "@strategy DDPStrategy @strategy.timeout 1:00:00 "
    "@strategy.dict_kwargs.find_unused_parameters true",
    "@strategy DDPStrategy @strategy.cluster_environment SLURMEnvironment "
    "@strategy.cluster_environment.auto_requeue false",
    "@plugins+ SLURMEnvironment @plugins.requeue_signal SIGHUP",
    "@plugins MixedPrecision @plugins.precision bf16-mixed @plugins.init_args.device cpu",
    "@logger TensorBoardLogger @logger.save_dir logs @logger.init_args.version 3 "
    "@logger.flush_secs 5 @logger.filename_suffix 2024",
    "--config a.yaml",
    "--config a.yaml @logger.name second @callbacks.scheduling '{1: 4}'",
    "--config a.yaml @logger CSVLogger",
]
#: The attributes that hold arguments for another class, whose defaults LightningCLI writes out.
PASSED_ON = {"_ddp_kwargs": DistributedDataParallel, "_kwargs": SummaryWriter}


def state(value):
    """Return an object's class and attributes, in a form that can be compared."""
    if isinstance(value, list):
        return [state(item) for item in value]
    if isinstance(value, dict):
        return {key: state(item) for key, item in value.items()}
    if type(value).__module__.startswith("lightning") and not isinstance(value, str):
        attributes = dict(vars(value))
        attributes.pop("start_time", None)  # A profiler notes when it was built.
        for name in attributes.keys() & PASSED_ON.keys():
            call = inspect.signature(PASSED_ON[name]).bind_partial(**attributes[name])
            call.apply_defaults()
            attributes[name] = call.arguments
        return type(value), state(attributes)
    return type(value), value


def built_by_lightning(flags):
    parser = LightningArgumentParser(exit_on_error=False)
    parser.add_argument("--config", action="config")
    parser.add_class_arguments(Trainer, "trainer", instantiate=False)
    return parser.instantiate(parser.parse_args(flags)).trainer


@pytest.mark.parametrize("text", FLAGS)
def test_flags_and_the_recipe_that_they_leave_build_lightnings_objects(text):
    Path("a.yaml").write_text(FILE)
    flags = shlex.split(text.replace("@", "--trainer."))
    expected = built_by_lightning(flags)
    settings = options(*flags).trainer
    Path("recipe.yaml").write_text(to_yaml({"trainer": settings}))
    for each in (settings, options("--config", "recipe.yaml").trainer):
        built = trainer_arguments(each, Path())
        assert built
        for name, objects in built.items():
            assert state(as_list(objects)) == state(as_list(expected[name]))


def test_another_class_starts_without_the_arguments_of_the_one_before():
    Path("a.yaml").write_text(FILE)
    settings = options("--config", "a.yaml", "--trainer.logger", "TensorBoardLogger").trainer
    assert settings["logger"] == "TensorBoardLogger"


def test_a_run_resumes_with_the_objects_of_its_recipe(world, cli):
    Path("a.yaml").write_text("""
trainer:
  callbacks:
    - {class_path: ModelCheckpoint, init_args: {train_time_interval: 0:10:00}}
    - {class_path: GradientAccumulationScheduler, init_args: {scheduling: {0: 3, 2: 1}}}
""")
    flags = (
        "@callbacks+ ModelCheckpoint @callbacks.filename {epoch}-{step} @callbacks.dirpath kept "
        "@profiler SimpleProfiler @profiler.dirpath . @profiler.filename times @max_steps 1"
    )
    run = ["--train", world.train, "--limit", 12, *TINY, "--batch-size", 4, "--epochs", 3]
    cli(
        "train",
        *run,
        "--out",
        "run",
        "--config",
        "a.yaml",
        *flags.replace("@", "--trainer.").split(),
    )
    Path("fit-times.txt").unlink()
    cli("train", "--config", "run/recipe.yaml", "--resume", "--trainer.max_steps", -1)
    assert torch.load("run/last.ckpt")["global_step"] == 1 + 1 + 3
    assert Path("kept/epoch=2-step=5.ckpt").exists() and Path("fit-times.txt").exists()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("callbacks: {class_path: BackboneFinetuning, lambda_func: trap.f}", "only Lightning's"),
        ("callbacks: {class_path: ModelPruning, pruning_fn: l1, amount: trap.f}", "amount takes"),
        ("callbacks: {class_path: Timer, duration: {class_path: trap.A}}", "only Lightning's"),
        ("strategy: {class_path: DDPStrategy, checkpoint_io: trap.A}", "only Lightning's"),
        ("strategy: {class_path: DDPStrategy, checkpoint_io: HalfPrecision}", "CheckpointIO"),
        ("strategy: {class_path: DDPStrategy, ddp_comm_hook: trap.f}", "only Lightning's"),
        ("strategy: {class_path: DDPStrategy, a: [{class_path: trap.A}]}", "only Lightning's"),
        ("callbacks: {class_path: ModelCheckpoint, train_time_interval: 10}", "a duration"),
        ("callbacks: {class_path: ModelCheckpoint, save_top_k: '1:30'}", "a whole number"),
        ("profiler: {filename: times}", "no class"),
    ],
)
def test_a_wrong_argument_is_refused_and_imports_nothing(setting, message, monkeypatch):
    Path("trap.py").write_text("open('sprung', 'w')")
    monkeypatch.syspath_prepend(".")
    with pytest.raises(InputError, match=message):
        trainer_arguments(yaml.safe_load(setting), Path())
    assert not Path("sprung").exists()
