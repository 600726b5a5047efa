"""Everything on a second device: a simulated GPU and MPS, and a real one where there is one."""

import pickle
import threading
from contextlib import nullcontext

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

import protomask
from datamodules import ImageDataModule, OODDataModule
from lightning_modules import ClassifierModule, OODCallback, OODModule
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.augment import crop_and_flip
from protomask.data.preprocessing.transform import CIFAR
from protomask.detectors import LATER, PAPER
from protomask.models.backbones import build
from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import find_layout
from protomask.models.hardware import exact_float32
from tests.helpers import (
    FIXTURES,
    colour_images,
    finish,
    lively,
    parts,
    random_features,
    random_head,
    small_cnn,
)
from tests.simulated_device import Simulation, simulated

pytestmark = pytest.mark.filterwarnings("ignore::protomask.ProtomaskWarning")
TRANSFORM = protomask.Transform(8, CIFAR.mean, CIFAR.std)


def batches(count, seed, size=30):
    images, labels = map(torch.from_numpy, colour_images(count, seed))
    images = images.permute(0, 3, 1, 2)[..., :8, :8]
    return list(zip(images.split(size), labels.split(size), strict=True))


TRAIN, HELD_OUT, IMAGES = batches(90, 0), batches(30, 1), batches(7, 2)[0][0].flip(1)


def real(name):
    if not getattr(torch, name).is_available():
        pytest.skip(f"There is no {name} device.")
    return nullcontext(Simulation(name == "cuda", torch.device(name, 0), syncs=None))


@pytest.fixture(
    params=["simulated gpu", "simulated mps", pytest.param("cuda", marks=pytest.mark.gpu), "mps"]
)
def elsewhere(request):
    """A context, within which its `device` can be used."""
    kind = request.param
    return simulated(float64=kind.endswith("gpu")) if "simulated" in kind else real(kind)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


def test_the_simulation_refuses_what_a_device_refuses():
    with simulated(float64=False) as simulation:
        there = torch.arange(3.0).to(simulation.device)
        with pytest.raises(RuntimeError, match="same device"):
            there + torch.ones(3)
        with pytest.raises(RuntimeError, match="same device"):
            torch.ones(3)[there.long()]
        for refused in (there.numpy, there.double, lambda: np.asarray(there)):
            with pytest.raises(TypeError):
                refused()
        doubled = 2 * there
        assert simulation.syncs == []
        assert (doubled.sum().item(), doubled.tolist()) == (6, [0, 2, 4])
        assert len(doubled[doubled > 1]) == 2 and len(simulation.syncs) == 3


@pytest.mark.parametrize("name", PAPER + LATER)
def test_a_guard_gives_the_cpus_verdicts_and_never_waits(name, elsewhere):
    def guard_on(device):
        model = small_cnn().to(device)
        return protomask.fit(model, TRAIN, name, transform=TRANSFORM).calibrate(HELD_OUT)

    expected = guard_on("cpu")(IMAGES)
    with elsewhere as there:
        guard = guard_on(there.device)
        guard.save("a.guard")
        for each in (guard, protomask.load("a.guard", small_cnn()).to(there.device)):
            each(IMAGES)
            waits = len(there.syncs or ())
            verdict = each(IMAGES)
            assert not there.float64 or len(there.syncs or ()) == waits, there.syncs[waits:]
            assert verdict.score.device.type == (there.device.type if there.float64 else "cpu")
            close(verdict.score.cpu(), expected.score)
            assert verdict.label.tolist() == expected.label.tolist()
        guard.model.cpu()
        close(guard.score(IMAGES), expected.score)


def test_a_guard_for_defects(elsewhere):
    guard, images = protomask.load(FIXTURES / "v4_defects.guard"), parts(2, 0, flawed=True)[0]
    scores, maps = guard(images).score, list(guard.heatmaps(images))
    with elsewhere as there:
        guard.to(there.device)
        close([row.score for row in guard.predict(images, heatmaps="maps")], scores)
        close(list(guard.heatmaps(images)), maps)


def test_more_batches_make_the_host_wait_no_more_often():
    def waits(size):
        with simulated() as there:
            sets = batches(60, 0, size), batches(60, 1, size), {"odd": batches(60, 2, size)}
            model = small_cnn().to(there.device)
            protomask.evaluate(model, *sets, detectors=["all", "odin"], transform=TRANSFORM)
            protomask.fit(model, sets[0], transform=TRANSFORM).calibrate(sets[1])
            return len(there.syncs)

    assert waits(12) == waits(60)


@pytest.mark.parametrize("make", [small_cnn, lambda: lively(build("densenet", 3, 10))])
def test_evaluate_with_its_cache_and_its_report(make, elsewhere):
    def scores(device, **options):
        torch.manual_seed(0)
        sets = TRAIN, HELD_OUT, {"odd": IMAGES}
        options |= dict(detectors=["himplos", "fusion", "odin"], transform=TRANSFORM, bootstrap=0)
        results = protomask.evaluate(make().to(device), *sets, **options)
        return [by_set["odd"] for by_set in results.scores.values()]

    expected = scores("cpu")
    with elsewhere as there:
        close(scores(there.device, cache_dir="cache", out="out"), expected)
        close(scores(there.device, cache_dir="cache"), expected)


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer_on(device, **options):
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    strategy = SingleDeviceStrategy(device, AnyDevice())
    return lightning.Trainer(strategy=strategy, enable_model_summary=False, **quiet, **options)


def test_the_ood_module(elsewhere):
    def scores(device):
        train, known = (ImageSet("set", *colour_images(30, seed)) for seed in (0, 1))
        data = OODDataModule(train=train, id=known, ood={"odd": IMAGES}, transform=TRANSFORM)
        module = OODModule(small_cnn(), detectors=["himplos", "vim", "odin"])
        trainer_on(device).test(module, data, verbose=False)
        return [by_set["id"] for by_set in module.results.scores.values()]

    expected = scores(torch.device("cpu"))
    with elsewhere as there:
        close(scores(there.device), expected)


def test_the_callback(elsewhere):
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = small_cnn().train()

        def training_step(self, batch):
            draws = batch[1].new_ones(len(batch[1]), 2), batch[1] > 0
            images = TRANSFORM.normalize(crop_and_flip(batch[0], *draws, 1))
            return torch.nn.functional.cross_entropy(self.net(images), batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    def auroc(device):
        callback = OODCallback(TRAIN, HELD_OUT, {"odd": IMAGES}, model="net", transform=TRANSFORM)
        trainer = trainer_on(device, max_epochs=1, callbacks=[callback])
        trainer.fit(Module(), torch.utils.data.DataLoader(TRAIN, None))
        return trainer.callback_metrics["ood/himplos/odd/auroc"].item()

    expected = auroc(torch.device("cpu"))
    with elsewhere as there:
        assert auroc(there.device) == pytest.approx(expected, abs=0.02)


def test_more_training_steps_make_the_host_wait_no_more_often(world):
    def waits(batch_size):
        with simulated() as there:
            data = ImageDataModule(world.train, transform=TRANSFORM, batch_size=batch_size)
            trainer = trainer_on(there.device, max_epochs=1)
            trainer.fit(ClassifierModule(small_cnn()), data)
            resident = trainer.train_dataloader.resident
            assert (resident.device, resident.dtype) == (there.device, torch.uint8)
            return len(there.syncs)

    assert waits(9) == waits(45)


def test_a_plug_ins_parameter_follows_the_model(elsewhere):
    @protomask.register("weighted")
    class Weighted(protomask.Detector):
        def __init__(self):
            super().__init__()
            self.weights = torch.nn.Parameter(torch.arange(24.0))

        def forward(self, features):
            return features.pooled @ self.weights

    def scores(device):
        model = small_cnn().to(device)
        return protomask.fit(model, TRAIN, "weighted", transform=TRANSFORM).score(IMAGES).cpu()

    expected = scores("cpu")
    with elsewhere as there:
        close(scores(there.device), expected)


@pytest.mark.slow
def test_flags_that_were_never_set_still_inherit_after_a_job():
    """In a new process, since that state cannot be brought back."""
    code = """
import torch
from protomask.models.hardware import exact_float32
seen = lambda: print(torch.backends.cudnn.conv.fp32_precision)
with exact_float32(torch.device("cuda")):
    seen()
seen()
torch.backends.fp32_precision = "ieee"
seen()
"""
    assert finish("-c", code).split() == ["ieee", "tf32", "ieee"]


def test_statistics_travel_between_processes_as_cpu_tensors():
    features, labels = random_features(random_head(), 20, 0)
    with simulated() as there:
        mine, merged = (protomask.Statistics(random_head().to(there.device)) for _ in range(2))
        mine.update(
            protomask.Features(*(x.to(there.device) for x in features[:4])), labels.to("meta"), 0
        )
        merged.merge(pickle.loads(pickle.dumps(mine.on_cpu())))
        close(merged.unit.mean.cpu(), torch.nn.functional.normalize(features.pooled).mean(dim=0))
        close(merged.sample.pooled.cpu(), features.pooled)


@pytest.fixture
def set_flag():
    before = []

    def change(flag, value):
        before.append((flag, flag.fp32_precision))
        flag.fp32_precision = value

    yield change
    for flag, value in before:
        flag.fp32_precision = value


def test_float32_is_exact_in_overlapping_calls_and_the_users_flags_come_back(set_flag):
    flags = torch.backends.cudnn.conv, torch.backends.cuda.matmul
    for flag in flags:
        set_flag(flag, "tf32")
    set_flag(torch.backends.cudnn.rnn, "ieee")
    entered, first_left, seen = threading.Event(), threading.Event(), []

    def second_call():
        with exact_float32(torch.device("cuda")):
            entered.set()
            first_left.wait()
            seen.extend(flag.fp32_precision for flag in flags)

    other = threading.Thread(target=second_call)
    with exact_float32(torch.device("cuda")):
        other.start()
        entered.wait()
    first_left.set()
    other.join()
    assert seen == ["ieee"] * 2 and [flag.fp32_precision for flag in flags] == ["tf32"] * 2


def test_a_users_reduced_precision_on_the_cpu_changes_no_score(set_flag):
    guard = protomask.fit(small_cnn(), TRAIN, "knn", transform=TRANSFORM)
    expected = guard.score(TRAIN[0][0])
    for flag in (torch.backends.mkldnn.conv, torch.backends.mkldnn.matmul):
        set_flag(flag, "bf16")
    assert torch.equal(guard.score(TRAIN[0][0]), expected)


def test_gradients_are_taken_in_small_parts():
    model, sizes = small_cnn(), []
    extractor = Extractor(model, find_layout(model, torch.ones(2, 3, 32, 32)))
    model.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    extractor.gradient(torch.randn(100, 3, 32, 32), lambda features: features.logits.sum())
    assert max(sizes) == 16 and sum(sizes) == 100
