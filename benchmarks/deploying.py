"""Measure the server's throughput, latency and memory, and a batch job's memory, on Linux."""

import http.client
import os
import re
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from jsonargparse import auto_cli
from PIL import Image
from timing import race, seconds, timed

import protomask
from protomask.models.hardware import keep_freed_memory

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "protomask_cli"]
#: This guard's network is so small that 200,000 files take only minutes.
TINY = ROOT / "tests/fixtures/v1.guard"


def write_images(folder: Path, count: int, side: int) -> list[Path]:
    coarse = np.random.default_rng(0).integers(256, size=(count, 8, 8, 3), dtype=np.uint8)
    files = [folder / f"{number:05}.jpg" for number in range(count)]
    for file, pixels in zip(files, coarse, strict=True):
        Image.fromarray(pixels).resize((side, side)).save(file)
    return files


def send(port: int, files: list[Path]) -> None:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    for file in files:
        connection.request("POST", "/predict", file.read_bytes())
        response = connection.getresponse()
        assert response.status == 200, response.read()
        response.read()
    connection.close()


def server(
    guard: Path = ROOT / "checkpoints/cifar10_densenet40_100epochs_consensus.guard",
    images: int = 1000,
    side: int = 64,
    rounds: int = 4,
    requests: int = 10_000,
) -> None:
    """Compare the HTTP server with `Guard.predict` and with calling the guard on single files.

    All three get the same JPEG files, of `side` x `side` pixels.
    """
    keep_freed_memory()  # The commands do this too.
    direct = protomask.load(guard)
    command = [*COMMAND, "serve", "--guard", guard, "--port", "0"]
    with (
        tempfile.TemporaryDirectory() as scratch,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process,
        ThreadPoolExecutor(16) as clients,
    ):
        try:
            files, lines = write_images(Path(scratch), images, side), process.stdout
            port = int(re.search(r"http://.*:(\d+)", lines.readline() + lines.readline())[1])

            def together() -> None:
                list(clients.map(partial(send, port), [files[n::16] for n in range(16)]))

            rivals = {"predict": lambda: list(direct.predict(files)), "16 clients": together}
            race({name: timed(work) for name, work in rivals.items()}, rounds, images)
            parts = [files[n::10][:20] for n in range(10)]
            own = [
                seconds(lambda p=part: [direct(file) for file in p]) / len(part) for part in parts
            ]
            served = [seconds(partial(send, port, part)) / len(part) for part in parts]
            own_ms, served_ms = (1000 * statistics.median(times) for times in (own, served))
            print(f"One client waits {served_ms:.1f} ms; a direct call takes {own_ms:.1f} ms")
            for done in range(0, requests + 1, images):
                status = Path(f"/proc/{process.pid}/status").read_text()
                memory = int(re.search(r"VmRSS:\s*(\d+)", status)[1]) // 1024
                print(f"After {done:,} more requests: {memory} MB")
                if done < requests:
                    together()
        finally:
            process.terminate()


def batch(counts: tuple[int, ...] = (20_000, 200_000), devices: int = 1) -> None:
    """Print the peak memory of `predict --out` for each number of files in `counts`."""
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "images")).mkdir()
        files = write_images(folder, 1000, 32)
        for count in counts:
            for number in range(len(os.listdir(folder)), count):
                (folder / f"link{number:07}.jpg").hardlink_to(files[number % 1000])
            flags = ["--guard", TINY, "--out", f"{scratch}/verdicts.csv"]
            flags += ["--trainer.devices", str(devices)] * (devices > 1)
            process = subprocess.Popen([*COMMAND, "predict", folder, *flags])
            _, status, usage = os.wait4(process.pid, 0)
            assert status == 0
            print(f"{count:,} files: {usage.ru_maxrss // 1024} MB at the peak")


if __name__ == "__main__":
    auto_cli([server, batch])
