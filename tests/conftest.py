import gc
import os
import socket
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from protomask.detectors.base import DETECTORS
from protomask.models import hardware
from protomask_cli.main import main
from tests.helpers import ROOT, colour_images, stripes, write_folder

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Lightning would relaunch pytest for a second GPU. Only test_devices.py uses the first.
os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0]
os.environ["ORT_DISABLE_TELEMETRY"] = "1"


def pytest_configure(config):
    """Parallel workers get one thread each. More would compete for the cores, in BLAS as well."""
    if config.getoption("numprocesses", None):
        os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_finish():
    """Each full collection of garbage would walk all that PyTorch has imported."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def commands_on_the_cpu():
    """Their tests compare results to the bit, and run the same on any machine."""
    pick = hardware.pick_device
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            hardware, "pick_device", lambda name="auto": pick(name.replace("auto", "cpu"))
        )
        patch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda seconds: None))
        yield


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch, request):
    """No test leaves its folder, reaches past loopback, or leaves a detector registered."""
    look_up = socket.getaddrinfo

    def loopback_only(host, *arguments, **options):
        if host not in ("127.0.0.1", "localhost"):
            pytest.fail(f"The test tried to reach {host}.")
        return look_up(host, *arguments, **options)

    if not request.node.get_closest_marker("hub"):
        monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
        monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("PROTOMASK_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    before = dict(DETECTORS)
    yield
    DETECTORS.clear()
    DETECTORS.update(before)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and checks its exit status."""

    def run(*arguments, status=0):
        capsys.readouterr()
        try:
            found = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            found = stop.code
        printed = capsys.readouterr()
        assert found == status, printed.err
        assert "Traceback" not in printed.err
        return printed

    return run


@pytest.fixture
def refusal(cli):
    """Runs a command that must fail with one message, and returns that."""

    def run(*arguments):
        message = cli(*arguments, status=2).err
        assert message.count("error: ") == 1
        return message

    return run


@pytest.fixture(scope="session")
def world(tmp_path_factory):
    """Three colour classes, two OOD sets, and a tiny DenseNet trained on them."""
    folder = tmp_path_factory.mktemp("world")
    train = write_folder(folder / "train", *colour_images(90, 0))
    np.savez(
        folder / "id.npz", **dict(zip(("images", "labels"), colour_images(45, 1), strict=True))
    )
    np.savez(folder / "stripes.npz", images=stripes(23, 2))
    noise = np.random.default_rng(3).integers(0, 256, (17, 32, 32, 3), dtype=np.uint8)
    write_folder(folder / "noise", noise)
    options = "--arch densenet --depth 10 --epochs 4 --batch-size 10 --trainer.accelerator cpu"
    # In float32, the weights would depend on the processor and on the number of threads.
    options += " --trainer.precision 64-true"
    assert main(["train", "--train", str(train), "--out", str(folder), *options.split()]) == 0
    ckpt = folder / "weights.ckpt"
    model = ["--ckpt", ckpt, "--train", train, "--id", folder / "id.npz", "--no-download"]
    ood = ["--ood", folder / "stripes.npz", folder / "noise"]
    return SimpleNamespace(
        folder=folder, ckpt=ckpt, train=train, model=model, sets=[*model, *ood, "--bootstrap", 50]
    )


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """The real benchmark images and public checkpoints, where they lie beside the checkout."""
    from tests.helpers import finish

    if not (source := ROOT.parent / "shared" / "data").exists():
        pytest.skip("../shared is not here")
    finish(source / "unpack.py", root := tmp_path_factory.mktemp("shared"))
    return SimpleNamespace(root=root, expected=source / "expected.csv")
