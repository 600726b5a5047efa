"""The server's heatmaps, its limits on pixels, and replacing its guard. All run on loopback."""

import base64
import gc
import io
import shutil
import signal
import socket
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import uvicorn
from PIL import Image

import protomask
from protomask.guard.deploying import service
from protomask.guard.deploying.reloading import Reloader
from tests.helpers import FIXTURES, parts
from tests.protomask_cli.test_serve import FILES, GUARD, OUTLIER, ask, form, metrics, png, serving

OTHER = FIXTURES / "v2.guard"


@contextmanager
def running(app):
    """Serve the app in a thread of this process, and give its port."""
    server = uvicorn.Server(uvicorn.Config(app, log_level="error"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            server.should_exit = True
            thread.join(60)


def enlarged(content, size):
    return png(np.asarray(Image.open(io.BytesIO(content)).resize(size, Image.Resampling.NEAREST)))


def heatmap_of(row):
    return Image.open(io.BytesIO(base64.b64decode(row["heatmap"])), formats=["PNG"])


def test_a_defect_guards_reply_says_where_and_can_show_it():
    options = {"model": FIXTURES / "v1.ckpt", "defects": True, "resolution": 32, "cache": False}
    guard = protomask.learn(parts(24, 0)[0], **options)
    small = png(parts(1, 2, flawed=True)[0][0])
    large = enlarged(small, (2400, 1200))
    expected = list(guard.predict([small, large], heatmaps="maps"))
    with running(guard.app()) as port:
        plain = ask(port, small, "/predict?heatmap=false")[1]
        rows = [ask(port, each, "/predict?heatmap=true")[1] for each in (small, large)]
        status, unreadable = ask(port, b"text", "/predict?heatmap=true")
        for query in ("heatmap=maybe", "heatmap=", "heatmap=true&heatmap=false"):
            assert ask(port, small, f"/predict?{query}")[0] == 400
    assert list(plain)[6:] == ["worst_x", "worst_y", "defect_share", "guard"]
    assert status == 422 and "heatmap" not in unreadable
    for row, wanted in zip(rows, expected, strict=True):
        assert list(row.values())[6:9] == pytest.approx(wanted[6:], rel=1e-2)
    (drawn,) = Path("maps").glob("*_000001.png")
    np.testing.assert_allclose(heatmap_of(rows[0]), Image.open(drawn), atol=1)
    assert heatmap_of(rows[1]).size == (2048, 1024)


def test_a_guard_without_maps_refuses_to_show_one():
    with running(protomask.load(GUARD).app()) as port:
        status, reply = ask(port, FILES[0], "/predict?heatmap=true")
    assert status == 400 and "no heatmaps" in reply["error"]


def test_heic_without_its_extra_spoils_no_other_image(monkeypatch):
    monkeypatch.setitem(sys.modules, "pi_heif", None)
    monkeypatch.delitem(Image.OPEN, "HEIF", raising=False)
    files = [(b"a.heic", (FIXTURES / "halves.heic").read_bytes()), (b"b.png", OUTLIER)]
    with running(protomask.load(GUARD).app()) as port:
        status, (heic, other) = form(port, files)
    assert status == 422 and "`heic` extra" in heic["error"] and other["is_ood"]


def test_the_limits_on_pixels_are_stated():
    guard = protomask.load(GUARD)
    Image.new("1", (5001, 5000)).save("huge.png")
    with running(guard.app()) as port:
        status, row = ask(port, Path("huge.png").read_bytes())
    assert status == 422 and "limit of 25,000,000 pixels" in row["error"]

    at_the_limit, too_large = (b"a", FILES[0]), (b"b", enlarged(FILES[0], (33, 32)))
    with running(guard.app(max_pixels=32 * 32)) as port:
        status, rows = form(port, [at_the_limit] * 4 + [too_large, (b"c", b"text")])
        assert status == 422 and ["error" in row for row in rows] == [False] * 4 + [True] * 2
        status, reply = form(port, [at_the_limit] * 5)
    assert status == 413 and "limit of 4,096" in reply["error"]


def test_a_small_request_does_not_wait_for_a_large_image(monkeypatch):
    has_begun, may_go_on, decode = threading.Event(), threading.Event(), service.decode

    def held(*arguments):
        has_begun.set()
        may_go_on.wait(120)
        return decode(*arguments)

    monkeypatch.setattr(service, "decode", held)
    guard = protomask.load(GUARD)
    files = [enlarged(OUTLIER, (1100, 1100)), FILES[0], enlarged(FILES[1], (1100, 1100))]
    with running(guard.app()) as port, ThreadPoolExecutor(1) as client:
        large = client.submit(form, port, [(b"a", content) for content in files])
        assert has_begun.wait(60)
        assert ask(port, FILES[0])[0] == 200 and not large.done()
        may_go_on.set()
        _, rows = large.result()
    assert [row["score"] for row in rows] == pytest.approx(guard(files).score.tolist(), rel=1e-4)


def test_a_replaced_guard_is_freed():
    guard = protomask.load(GUARD)
    app, model = guard.app(), weakref.ref(guard.model)
    del guard
    with running(app) as port:
        assert form(port, [(b"a", FILES[0]), (b"b", enlarged(FILES[0], (1100, 1100)))])[0] == 200
        assert metrics(port)
        app.state.server.switch_to(protomask.load(OTHER).app().state.server.service)
        ask(port, path="/health")
        gc.collect()
        assert model() is None


def test_signals_before_and_during_a_reload_are_not_lost():
    reading, may_go_on, is_read_again = (threading.Event() for _ in range(3))
    app = protomask.load(GUARD).app()

    def open_guard():
        if reading.is_set():
            is_read_again.set()
            return protomask.load(OTHER)
        reading.set()
        may_go_on.wait(60)
        raise OSError("The file is half written.")

    handler = signal.getsignal(signal.SIGHUP)
    try:
        reloader = Reloader()
        signal.raise_signal(signal.SIGHUP)
        with reloader.reloading(app, open_guard, protomask.Guard.app):
            assert reading.wait(60)
            signal.raise_signal(signal.SIGHUP)
            may_go_on.set()
            assert is_read_again.wait(60)
    finally:
        signal.signal(signal.SIGHUP, handler)
    assert app.state.server.service.guard_id == protomask.load(OTHER).id


def reloaded(process, content):
    """Overwrite the served file in place, send SIGHUP, and return the line that is logged."""
    Path("served.guard").write_bytes(content)
    process.send_signal(signal.SIGHUP)
    return process.stdout.readline()


@pytest.mark.slow
def test_sighup_under_load_drops_no_request_and_each_row_names_its_guard():
    guards = [protomask.load(path) for path in (GUARD, OTHER)]
    scores = {guard.id: guard(FILES).score.tolist() for guard in guards}
    assert scores[guards[0].id] != pytest.approx(scores[guards[1].id], abs=1e-2)
    shutil.copy(GUARD, "served.guard")
    is_over = threading.Event()

    def keep_asking(number):
        replies = []
        while not is_over.is_set():
            replies.append((number, *form(port, [(b"a", FILES[number])] * (number + 1))))
        return replies

    with serving(guard="served.guard") as (process, port), ThreadPoolExecutor(8) as pool:
        clients = [pool.submit(keep_asking, number) for number in range(8)]
        try:
            for path, guard in [(OTHER, guards[1]), (GUARD, guards[0])] * 2:
                assert f"Reloaded: guard {guard.id}" in reloaded(process, path.read_bytes())
                assert f"Kept guard {guard.id}, because" in reloaded(process, b"half a file")
                assert ask(port, path="/health")[1]["guard"] == guard.id
        finally:
            is_over.set()
        replies = [reply for client in clients for reply in client.result()]
        counts = metrics(port)

    for number, status, rows in replies:
        (guard_id,) = {row["guard"] for row in rows}
        wanted = [scores[guard_id][number]] * (number + 1)
        assert status == 200 and [row["score"] for row in rows] == pytest.approx(wanted, abs=1e-4)
    assert {rows[0]["guard"] for *_, rows in replies} == scores.keys()
    assert counts["protomask_requests_total", "200"] == len(replies)
    judged = counts["protomask_images_total", "id"] + counts["protomask_images_total", "ood"]
    assert judged == sum(len(rows) for *_, rows in replies)


@pytest.mark.slow
def test_the_monitor_starts_afresh_only_with_another_guard():
    shutil.copy(GUARD, "served.guard")
    Path("early.py").write_text("import signal\nsignal.raise_signal(signal.SIGHUP)\n")
    with serving("--plugin", "early.py", guard="served.guard") as (process, port):
        assert "the same guard" in process.stdout.readline()
        form(port, [(b"a", OUTLIER)] * 100)
        assert "the same guard" in reloaded(process, GUARD.read_bytes())
        assert metrics(port)["protomask_drift_alarm",] == 1
        reloaded(process, OTHER.read_bytes())
        found = metrics(port)
        process.terminate()
        assert process.wait(60) == 0
    assert found["protomask_drift_alarm",] == found["protomask_rejected_share",] == 0
    assert found["protomask_images_total", "ood"] == 100
    infos = [key for key in found if key[0] == "protomask_guard_info"]
    assert infos == [("protomask_guard_info", protomask.load(OTHER).id)]
