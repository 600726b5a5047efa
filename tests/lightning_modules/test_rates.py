"""The learning rate of each step, against PyTorch's schedulers in a plain loop."""

from functools import partial

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import (
    BaseFinetuning,
    BatchSizeFinder,
    GradientAccumulationScheduler,
    LearningRateFinder,
    ModelCheckpoint,
)
from lightning.pytorch.tuner import Tuner
from torch.optim import lr_scheduler as schedulers

from datamodules import ImageDataModule
from lightning_modules import ClassifierModule
from protomask import InputError
from tests.helpers import small_cnn
from tests.lightning_modules.trainers import loader, trainer

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torch.optim")

#: An epoch has four steps.
BATCHES = loader(16, 0, 4)
ADAMW = partial(torch.optim.AdamW, lr=0.003)
ONE_CYCLE = partial(schedulers.OneCycleLR, max_lr=0.2, total_steps=16)
CYCLIC = partial(schedulers.CyclicLR, base_lr=0.01, max_lr=0.1, step_size_up=3)
HALVING = partial(schedulers.ExponentialLR, gamma=0.5)
COSINE = partial(schedulers.CosineAnnealingLR, T_max=4)
PLATEAU = schedulers.ReduceLROnPlateau
SEARCH = {"min_lr": 1e-4, "max_lr": 0.05, "early_stop_threshold": None}


def warm_up(optimizer):
    parts = [schedulers.LinearLR(optimizer, 0.1, total_iters=2), HALVING(optimizer)]
    return schedulers.SequentialLR(optimizer, parts, [2])


def warm_cycle(optimizer):
    parts = [schedulers.LinearLR(optimizer, 0.1, total_iters=2), CYCLIC(optimizer)]
    return schedulers.SequentialLR(optimizer, parts, [2])


def chained_cycle(optimizer):
    return schedulers.ChainedScheduler([ONE_CYCLE(optimizer), HALVING(optimizer)])


def cycle_up_to_the_rate(optimizer):
    return ONE_CYCLE(optimizer, max_lr=optimizer.param_groups[0]["lr"])


def halving_each_step(optimizer):
    return {"scheduler": HALVING(optimizer), "interval": "step"}


def plain_rates(make, lr=0.1, every=1, steps=16):
    """Return each step's rate in a plain loop, whose scheduler moves after `every` steps."""
    optimizer = torch.optim.SGD([torch.zeros(1)], lr, momentum=0.9)
    scheduler, rates = make(optimizer), []
    for step in range(1, steps + 1):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        if step % every == 0:
            scheduler.step()
    return rates


class Rates(Callback):
    def __init__(self):
        self.first, self.last = [], []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.first.append(optimizer.param_groups[0]["lr"])
        self.last.append(optimizer.param_groups[-1]["lr"])


def fit(module, *callbacks, data=BATCHES, val=None, path=None, **options):
    """Train for four epochs, save each epoch's checkpoint, and return the rates."""
    rates, saving = Rates(), ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    fitting = trainer(callbacks=[*callbacks, rates, saving], **{"max_epochs": 4} | options)
    fitting.fit(module, data, val, ckpt_path=path)
    return rates


def classifier(scheduler="multistep", **options):
    return ClassifierModule(small_cnn(), scheduler=scheduler, **options)


def finder():
    return LearningRateFinder(num_training_steps=14, **SEARCH)


#: The module's `scheduler`, PyTorch's equivalent, and the steps between two moves.
FOLLOWING = [
    ("multistep", partial(schedulers.MultiStepLR, milestones=[2, 3]), 4),
    ("cosine", COSINE, 4),
    ("constant", partial(HALVING, gamma=1), 4),
    ({"scheduler": "cosine", "interval": "step"}, partial(COSINE, T_max=16), 1),
    (warm_up, warm_up, 4),
    ({"scheduler": warm_up, "interval": "step"}, warm_up, 1),
    (cycle_up_to_the_rate, cycle_up_to_the_rate, 1),
]


@pytest.mark.parametrize(("scheduler", "reference", "every"), FOLLOWING)
def test_training_and_its_resumes_follow_the_rate_that_was_found(scheduler, reference, every):
    module = classifier(scheduler)
    rates = fit(module, finder()).first
    found = module.hparams.lr
    expected = plain_rates(reference, found, every)
    assert found < 0.05 and rates == pytest.approx(expected)

    for callbacks in ([], [finder()]):
        resumed = classifier(scheduler)
        assert fit(resumed, *callbacks, path="epoch=0.ckpt").first == pytest.approx(expected[4:])
        assert resumed.hparams.lr == found
        torch.testing.assert_close(resumed.state_dict(), module.state_dict())


@pytest.mark.parametrize(
    ("in_epochs", "in_steps"),
    [(partial(ONE_CYCLE, total_steps=4), ONE_CYCLE), (partial(CYCLIC, step_size_up=1), CYCLIC)],
)
def test_a_cycle_that_was_stepped_each_epoch_resumes_on_its_length_in_steps(in_epochs, in_steps):
    class AsTheLastRelease(ClassifierModule):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), 0.1, momentum=0.9)
            return [optimizer], [in_epochs(optimizer)]

    fit(AsTheLastRelease(small_cnn()), max_epochs=2)
    rates = fit(classifier(in_steps), path="epoch=1.ckpt").first
    assert rates == pytest.approx(plain_rates(in_steps)[8:])


@pytest.mark.parametrize("optimizer", ["sgd", ADAMW])
@pytest.mark.parametrize("as_callback", [False, True])
def test_any_optimiser_follows_the_tuner_and_the_finder(optimizer, as_callback):
    module, rates = classifier("cosine", optimizer=optimizer), Rates()
    fitting = trainer(max_epochs=4, callbacks=[rates, finder()] if as_callback else [rates])
    if not as_callback:
        result = Tuner(fitting).lr_find(module, BATCHES, num_training=14, **SEARCH)
        assert module.hparams.lr == result.suggestion()
    fitting.fit(module, BATCHES)
    assert module.hparams.lr not in (0.1, 0.003)
    assert rates.first == pytest.approx(plain_rates(COSINE, module.hparams.lr, 4))


def test_hparams_record_the_rate_of_an_optimisers_function():
    module = classifier("constant", optimizer=ADAMW)
    assert fit(module, max_epochs=1).first == [0.003] * 4
    assert module.hparams.lr == 0.003


@pytest.mark.parametrize(("scheduler", "reference"), [("cosine", COSINE), (warm_up, warm_up)])
def test_a_rate_that_is_found_in_a_later_epoch_is_followed_from_there(scheduler, reference):
    class Later(LearningRateFinder):
        def on_fit_start(self, trainer, module):
            pass

        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                self.lr_find(trainer, module)

    module = classifier(scheduler)
    rates = fit(module, Later(num_training_steps=14, **SEARCH), max_epochs=7).first
    if scheduler == "cosine":
        reference = partial(COSINE, T_max=7)
    assert module.hparams.lr != 0.1
    assert rates[4:] == pytest.approx(plain_rates(reference, module.hparams.lr, 4, 28)[4:])


def test_a_resume_with_a_schedulers_function_takes_the_rate_that_it_is_given():
    fit(classifier(warm_up))
    rates = fit(classifier(warm_up, lr=0.02), path="epoch=0.ckpt").first
    assert rates == pytest.approx(plain_rates(warm_up, 0.02, 4)[4:])


def test_a_cycle_that_would_ignore_the_found_rate_is_refused():
    with pytest.raises(InputError, match="sets its own rates"):
        fit(classifier(ONE_CYCLE), finder())
    module = classifier(CYCLIC)
    Tuner(trainer(max_epochs=4)).lr_find(module, BATCHES, num_training=14, **SEARCH)
    with pytest.raises(InputError, match="sets its own rates"):
        fit(module)


def spanning_cycle(**options):
    """Return a module whose OneCycleLR asks the Trainer for the run's length."""

    def cycle(optimizer):
        return ONE_CYCLE(optimizer, total_steps=module.trainer.estimated_stepping_batches)

    module = classifier(cycle, **options)
    return module


def test_a_schedule_spans_the_batches_of_the_size_that_was_found(world):
    data = ImageDataModule(world.train, batch_size=2)
    sizing = partial(BatchSizeFinder, init_val=15, max_trials=1, steps_per_trial=1)
    rates = fit(spanning_cycle(), sizing(), data=data, max_epochs=2).first
    steps = 2 * len(data.train_dataloader())
    assert data.batch_size > 2
    assert rates == pytest.approx(plain_rates(partial(ONE_CYCLE, total_steps=steps), steps=steps))
    with pytest.raises(InputError, match="give the batch size that it found"):
        fit(spanning_cycle(), sizing(), data=data, path="epoch=0.ckpt")


class Unfreezing(BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.model[0])

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.model[0], optimizer, initial_denom_lr=10)
        if epoch > 1:  # On a resume, Lightning has frozen the layer again.
            self.make_trainable(module.model[0])


def test_an_unfrozen_group_keeps_its_share_of_the_rate():
    module, expected = classifier("cosine"), plain_rates(COSINE, every=4)
    rates = fit(module, Unfreezing())
    assert rates.first == pytest.approx(expected)
    assert rates.last[4:] == pytest.approx([rate / 10 for rate in expected[4:]])

    resumed = classifier("cosine")
    assert fit(resumed, Unfreezing(), path="epoch=1.ckpt").last == rates.last[8:]
    torch.testing.assert_close(resumed.state_dict(), module.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("scheduler", "reference", "every"),
    [
        (ONE_CYCLE, ONE_CYCLE, 1),
        (CYCLIC, CYCLIC, 1),
        (warm_cycle, warm_cycle, 1),
        (chained_cycle, chained_cycle, 1),
        (halving_each_step, HALVING, 1),
        ({"scheduler": HALVING, "interval": "step", "frequency": 2}, HALVING, 2),
        ({"scheduler": HALVING}, HALVING, 4),
    ],
)
def test_each_scheduler_steps_at_its_pace(scheduler, reference, every):
    expected = plain_rates(reference, every=every)
    assert fit(classifier(scheduler)).first == pytest.approx(expected)
    assert torch.load("epoch=1.ckpt", weights_only=True)["global_step"] == 8
    opened = ClassifierModule.load_from_checkpoint(
        "epoch=1.ckpt", model=small_cnn(), scheduler=scheduler
    )
    assert fit(opened, path="epoch=1.ckpt").first == pytest.approx(expected[8:])


def test_a_named_schedule_counts_optimiser_steps_and_is_stored():
    module = classifier({"scheduler": "cosine", "interval": "step"})
    expected = plain_rates(partial(COSINE, T_max=8), steps=8)
    assert fit(module, accumulate_grad_batches=3).first == pytest.approx(expected)
    opened = ClassifierModule.load_from_checkpoint("epoch=0.ckpt", model=small_cnn())
    assert fit(opened, accumulate_grad_batches=3).first == pytest.approx(expected)


@pytest.mark.parametrize(
    "make", [spanning_cycle, partial(classifier, {"scheduler": "cosine", "interval": "step"})]
)
@pytest.mark.parametrize("step", [3, 4])
def test_a_schedule_of_steps_resumes_exactly_from_any_step(make, step, world):
    def weights(path=None):
        saving = ModelCheckpoint(".", "{step}", every_n_train_steps=1, save_top_k=-1)
        data = ImageDataModule(world.train, batch_size=30, seed=0)
        fit(module := make(), saving, data=data, path=path, max_epochs=2)
        return module.state_dict()

    unbroken = weights()
    torch.testing.assert_close(weights(f"step={step}.ckpt"), unbroken, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("options", "epochs"), [({}, [0, 0, 1, 2]), ({"check_val_every_n_epoch": 2}, [0, 0, 0, 0, 1])]
)
def test_a_plateau_is_counted_in_validations(options, epochs):
    never_better = partial(PLATEAU, factor=0.5, patience=0, threshold=99, threshold_mode="abs")
    rates = fit(classifier(never_better), val=loader(8, 1), max_epochs=len(epochs), **options)
    assert rates.first[::4] == pytest.approx([0.1 * 0.5**halvings for halvings in epochs])


def test_a_plateau_follows_the_metric_that_it_is_given():
    never_better = partial(PLATEAU, mode="max", factor=0.5, patience=0, threshold=99)
    rates = fit(classifier({"scheduler": never_better, "monitor": "train/loss"}))
    assert rates.first[::4] == pytest.approx([0.1, 0.1, 0.05, 0.025])


@pytest.mark.parametrize(
    ("scheduler", "message"),
    [
        ({"scheduler": ONE_CYCLE, "interval": "epoch"}, "after each optimiser step"),
        ({"scheduler": warm_cycle, "frequency": 2}, "after each optimiser step"),
        (partial(ONE_CYCLE, total_steps=4), "total_steps=16"),
        ({"scheduler": halving_each_step, "interval": "epoch"}, "in one place"),
        ({"scheduler": HALVING, "interval": "batch"}, "Unknown interval"),
        ({"scheduler": HALVING, "intervall": "step"}, "Did you mean 'interval'"),
        ({"interval": "step"}, "needs the key 'scheduler'"),
        ({"scheduler": "cosine", "frequency": 2}, "Leave out: frequency"),
        ({"scheduler": HALVING(torch.optim.SGD([torch.zeros(1)]))}, "a function of the optimiser"),
        (partial(PLATEAU, mode="max"), "Name another"),
        ({"scheduler": PLATEAU, "interval": "step"}, "only at a validation"),
    ],
)
def test_a_pace_that_cannot_be_right_is_refused(scheduler, message):
    with pytest.raises(InputError, match=message):
        fit(classifier(scheduler), val=loader(8, 1))


def test_a_plateau_without_validation_is_refused():
    with pytest.raises(InputError, match="no validation"):
        fit(classifier(PLATEAU))


def test_a_plateau_beside_several_validation_loaders_needs_a_monitor():
    module, loaders = classifier(PLATEAU), [loader(8, 1), loader(8, 2)]
    with pytest.raises(InputError, match="val/loss/dataloader_idx_0"):
        fit(module, val=loaders)
    assert module.global_step == 0
    named = classifier({"scheduler": PLATEAU, "monitor": "val/loss/dataloader_idx_0"})
    assert len(fit(named, val=loaders).first) == 16


@pytest.mark.parametrize(("factors", "steps"), [({0: 2}, 8), ({1: 3, 3: 4}, 9), ({0: 4, 2: 1}, 10)])
def test_steps_are_counted_under_changing_accumulation(factors, steps):
    def rates(scheduler):
        return fit(classifier(scheduler), GradientAccumulationScheduler(factors)).first

    cosine = plain_rates(partial(COSINE, T_max=steps), steps=steps)
    assert rates({"scheduler": "cosine", "interval": "step"}) == pytest.approx(cosine)
    cycle = partial(ONE_CYCLE, total_steps=steps)
    assert rates(cycle) == pytest.approx(plain_rates(cycle, steps=steps))
    with pytest.raises(InputError, match=f"total_steps={steps}"):
        rates(partial(ONE_CYCLE, total_steps=steps - 1))
