"""The tuned path on OpenVINO. Each test asserts the path that ran, so no fallback hides a fault."""

import json
import logging
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import protomask
from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import find_layout
from protomask.models.fast import runtime, tuned
from protomask.models.fast.operations import Operations
from tests.helpers import NORMALISED, colour_images, finish, lively, replaced, small_cnn
from tests.random_networks import STEPS, random_network

pytestmark = pytest.mark.filterwarnings("ignore:The accuracy")
IMAGES = torch.randn(19, 3, 32, 32, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def long_run(monkeypatch):
    for name in ("COPY_FROM_FLOPS", "RUNTIME_FROM_FLOPS", "RUNTIME_FROM_IMAGES"):
        monkeypatch.setattr(tuned, name, 0)


@pytest.fixture
def graph_file():
    model = small_cnn()
    extractor = Extractor(model, find_layout(model, IMAGES[:2]))
    Path("graph.onnx").write_bytes(runtime.export_graph(extractor, IMAGES[:2], ()))


@torch.no_grad()
def path_of(model, images=IMAGES):
    """Once the tuned features have been shown to be the plain ones."""
    layout = find_layout(model, IMAGES[:2])
    plain, fast = Extractor(model, layout), tuned.TunedExtractor(model, layout)
    found, expected = fast(images, plain.extras), plain(images, plain.extras)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5, equal_nan=True)
    return fast.paths_taken()


@pytest.mark.parametrize("seed", range(3))
def test_random_networks_give_the_plain_features(seed, long_run):
    assert path_of(random_network(seed, list(STEPS)[seed::3])) == {"OpenVINO": ""}


def test_a_short_run_takes_the_model_as_it_is():
    assert "too short" in path_of(small_cnn())["plain"]


@torch.no_grad()
def test_arithmetic_is_counted_where_a_weight_is_a_modules_input():
    with Operations() as counter:
        nn.Conv2d(3, 6, 3)(IMAGES)
        nn.Linear(8, 4)(nn.Parameter(torch.ones(1, 8)).expand(5, -1))
    assert counter.flops == 2 * (19 * 30 * 30 * 6 * 27 + 5 * 8 * 4)


def test_a_nan_pixel_is_not_hidden(long_run):
    images = IMAGES.clone()
    images[17, 0, 3, 3] = torch.nan
    for model in (small_cnn(), lively(protomask.models.backbones.build("densenet", 3, 10))):
        assert "NaN" in path_of(model, images)["plain"]


def test_a_model_that_branches_or_has_hooks_is_passed_over_with_the_reason(long_run):
    class Branching(nn.Sequential):
        def forward(self, images):
            return super().forward(images if images.max() < 9 else images / 255)

    why = path_of(Branching(*small_cnn()).eval())["folded copy"]
    assert "OpenVINO cannot run" in why and "branches" in why
    hooked = small_cnn()
    hooked[2].register_forward_hook(lambda module, inputs, output: 2 * output)
    assert "hooks" in path_of(hooked)["folded copy"]


def test_a_graph_that_answers_otherwise_is_not_used(long_run, monkeypatch):
    call = runtime.CompiledGraph.__call__
    monkeypatch.setattr(runtime.CompiledGraph, "__call__", lambda self, x: call(self, 1.01 * x))
    assert "answers a probe otherwise" in path_of(small_cnn())["folded copy"]


@pytest.mark.slow
def test_the_commands_print_and_store_the_path_and_export_once(long_run, world, cli, monkeypatch):
    Path("nets.py").write_text("from tests.helpers import small_cnn\nbuild = lambda: small_cnn()")
    torch.save(small_cnn().state_dict(), "bare.pt")
    model = [*world.model[2:], "--ckpt", "bare.pt", "--arch", "nets.py:build", *NORMALISED]
    flags = [*model, "--detectors", "react", "--bootstrap", 0, "--ood"]
    assert (
        "Inference path: OpenVINO\n"
        in cli("evaluate", *flags, world.folder / "noise", "--out", "a").out
    )
    assert json.loads(Path("a/run.json").read_text())["backbone_path"] == {"OpenVINO": ""}
    printed = cli("evaluate", *flags, world.folder / "noise", "--out", "b", "--no-tuned")
    assert "Inference path: plain, because optimisation is turned off" in printed.out
    scores = [np.load(f"{run}/scores/react/noise.npy") for run in "ab"]
    np.testing.assert_allclose(*scores, rtol=1e-5)

    with monkeypatch.context() as patch:
        patch.setattr(runtime, "export_graph", lambda *_: pytest.fail("it was exported again"))
        np.savez("new.npz", images=colour_images(30, 9)[0])
        assert (
            "Inference path: OpenVINO\n"
            in cli("calibrate", *replaced(model, "--id", "new.npz")).out
        )
    printed = cli("predict", "new.npz", "--guard", "bare.guard", "--arch", "nets.py:build")
    assert "Inference path: OpenVINO\n" in printed.err


def test_without_the_extra_the_path_says_so(long_run, monkeypatch):
    monkeypatch.setattr(runtime, "is_installed", lambda: False)
    assert "`fast` is not installed" in path_of(small_cnn())["folded copy"]


@pytest.mark.slow
def test_openvino_is_imported_without_its_telemetry():
    code = """
import sys
from protomask.models.fast.runtime import import_openvino
import_openvino()
print(sorted(name for name in sys.modules if "telemetry" in name))
"""
    loaded = finish("-c", code)
    assert "telemetry_stub" in loaded and "openvino_telemetry" not in loaded


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_threads_may_start_on_a_new_graph_at_once(graph_file):
    code = """
import os, signal, threading, torch
from pathlib import Path
from protomask.models.fast import runtime

torch.get_num_threads = lambda: 4
runtime.import_openvino()
for _ in range(40):  # each child makes its process's first pass
    if os.fork() == 0:
        signal.alarm(60)
        graph, start = runtime.CompiledGraph(Path("graph.onnx").read_bytes()), threading.Barrier(4)
        images = torch.zeros(2, 3, 32, 32)
        threads = [threading.Thread(target=lambda: (start.wait(), graph(images))) for _ in range(4)]
        [thread.start() for thread in threads]
        [thread.join() for thread in threads]
        os._exit(0)
    assert os.wait()[1] == 0
print("none hung")
"""
    assert "none hung" in finish("-c", code)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_freed_graphs_break_neither_signals_nor_forks(graph_file):
    """As when one program scores two models, and then starts a loader's workers."""
    code = """
import gc, os, signal
from pathlib import Path
from protomask.models.fast.runtime import CompiledGraph

graph = Path("graph.onnx").read_bytes()
first, second = CompiledGraph(graph), CompiledGraph(graph)
del first, second
signal.signal(signal.SIGUSR1, lambda *_: print("signal handled", flush=True))
signal.raise_signal(signal.SIGUSR1)

gc.disable()
garbage = [CompiledGraph(graph)]
garbage.append(garbage)
del garbage
if os.fork() == 0:
    signal.alarm(30)
    gc.collect()
    os._exit(0)
print("child's status", os.wait()[1])
"""
    printed = finish("-c", code)
    assert "signal handled" in printed and "child's status 0" in printed


@pytest.mark.parametrize("is_tuned", [True, False])
def test_a_grey_model_that_calls_view_scores_files(is_tuned, long_run, world, monkeypatch):
    class Viewing(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv, self.fc = nn.Conv2d(1, 4, 7), nn.Linear(16, 3)

        def forward(self, images):
            return self.fc(self.conv(images).view(-1, 16))

    monkeypatch.setattr(runtime, "is_installed", lambda: False)
    model, grey = Viewing(), protomask.Transform(8, 0.5, 0.5)
    guard = protomask.fit(model, world.train, "max_logit", transform=grey, tuned=is_tuned)
    file = world.folder / "noise/000.png"
    pixels = torch.tensor(np.array(Image.open(file).convert("L").resize((8, 8), 2))) / 127.5 - 1
    assert guard.score([file] * 2)[0].item() == pytest.approx(
        model(pixels[None, None]).max().item(), abs=1e-5
    )


def test_a_model_compiled_in_place_gives_its_scores():
    model = small_cnn()
    expected = model(IMAGES).amax(dim=1).double()
    model.compile(backend="eager")
    model(IMAGES)
    torch.testing.assert_close(protomask.fit(model, IMAGES, "max_logit").score(IMAGES), expected)


@pytest.mark.slow
def test_threads_leave_the_process_as_it_was(world):
    def work(number):
        guard = protomask.fit(world.ckpt, world.train, "msp").calibrate(world.folder / "id.npz")
        guard.save(f"{number}.guard", weights=True)
        protomask.load(f"{number}.guard").export(f"{number}.onnx")

    def state():
        ignored = [entry for entry in warnings.filters if entry[:2] == ("ignore", None)]
        return sys.stdout, sys.stderr, logging.root.manager.disable, ignored

    work("first")  # imports add filters of their own
    before = state()
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(work, range(2)))
    assert state() == before and len(list(Path().glob("*.onnx"))) == 3
