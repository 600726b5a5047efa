"""The server as a real process, on loopback."""

import http.client
import io
import json
import re
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
import uvicorn
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families
from starlette.applications import Starlette
from starlette.routing import Mount

import protomask
from protomask.guard.predicting import Predictor
from tests.helpers import FIXTURES, colour_images, start, stripes

GUARD, LIMIT = FIXTURES / "v1.guard", 100_000
GUARD_ID = protomask.load(GUARD).id
TOKEN = {"Authorization": "Bearer sesame"}


def png(pixels):
    Image.fromarray(pixels).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


FILES = [png(image) for image in (*colour_images(12, 5)[0], *stripes(4, 6))]
OUTLIER = FILES[protomask.load(GUARD).score(FILES).argmin()]


@contextmanager
def serving(*flags, guard=GUARD):
    command = "-m", "protomask_cli", "serve", "--guard", guard, "--port", 0, *flags
    with start(*command, env={"PROTOMASK_TOKEN": "sesame", "PROTOMASK_CACHE": "cache"}) as process:
        try:
            lines = process.stdout.readline() + process.stdout.readline()
            yield process, int(re.search(r"http://127\.0\.0\.1:(\d+)", lines)[1])
        finally:
            process.kill()


@pytest.fixture(scope="module")
def port():
    with serving("--max-bytes", LIMIT, "--max-queue", 20) as (_, port):
        yield port


def ask(port, body=None, path="/predict", headers=TOKEN):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        text = response.read().decode()
        return response.status, text if path == "/metrics" else json.loads(text)


def form(port, files, headers=TOKEN):
    part = b'--edge\r\nContent-Disposition: form-data; name="f"%b\r\n\r\n%b\r\n'
    body = b"".join(part % (b'; filename="%b"' % n if n else b"", content) for n, content in files)
    kind = {"Content-Type": "multipart/form-data; boundary=edge"}
    return ask(port, body + b"--edge--\r\n", headers=headers | kind)


def begun(port, header):
    """A request whose head has been read, as the answer 100 shows, or that has been refused."""
    connection = socket.create_connection(("127.0.0.1", port), timeout=60)
    head = (
        "POST /predict HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer sesame\r\nExpect: 100-continue"
    )
    connection.sendall(f"{head}\r\n{header}\r\n\r\n".encode())
    return connection, int(connection.recv(4096).split()[1])


def metrics(port):
    families = text_string_to_metric_families(ask(port, path="/metrics")[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_each_client_gets_predicts_row_whatever_the_others_send(port, cli):
    for number, content in enumerate(FILES):
        Path(f"{number:02}.png").write_bytes(content)
    expected = list(
        map(json.loads, cli("predict", ".", "--guard", GUARD, "--json").out.splitlines())
    )
    bad = [b"", FILES[0][:200], str(Path("00.png").absolute()).encode()]
    before = metrics(port)
    with ThreadPoolExecutor(16) as clients:
        answers = list(clients.map(lambda body: ask(port, body), bad + FILES))
    assert [status for status, _ in answers] == [422] * 3 + [200] * 16
    assert "truncated" in answers[1][1]["error"] and "none of JPEG" in answers[2][1]["error"]
    for (_, row), wanted in zip(answers[3:], expected, strict=True):
        score = pytest.approx(wanted["score"], rel=1e-4, abs=1e-5)
        assert row == wanted | {"path": "#0", "score": score, "guard": GUARD_ID}
        assert list(row) == [*wanted, "guard"]
    gains = {key: value - before.get(key, 0) for key, value in metrics(port).items()}
    assert gains["protomask_requests_total", "422"] == 3
    assert gains["protomask_request_seconds_count",] == 19
    assert gains["protomask_images_total", "ood"] == sum(row["is_ood"] for row in expected) > 0


def test_a_form(port):
    status, rows = form(port, [(b"a.png", FILES[0]), (b"../b.png", OUTLIER)])
    assert (status, [row["is_ood"] for row in rows], rows[0]["path"]) == (
        200,
        [False, True],
        "a.png",
    )
    status, (good, bad) = form(port, [(b"a.png", FILES[0]), (b"b.png", b"text")])
    assert (
        status == 422
        and good["p_value"] == rows[0]["p_value"]
        and bad.keys() == {"path", "error", "guard"}
    )
    assert form(port, [(None, str(GUARD).encode())])[0] == 400
    assert ask(port, b"junk", headers=TOKEN | {"Content-Type": "multipart/form-data"})[0] == 400
    broken = TOKEN | {"Content-Type": "multipart/form-data; boundary=edge"}
    assert ask(port, b"junk", headers=broken)[0] == 400


def part(content, disposition=b'name="f"; filename="a.png"', more=b""):
    return b"--edge\r\nContent-Disposition: form-data; %b%b\r\n\r\n%b\r\n" % (
        disposition,
        more,
        content,
    )


def post_form(port, body):
    return ask(port, body, headers=TOKEN | {"Content-Type": "multipart/form-data; boundary=edge"})


END = b"--edge--\r\n"


def test_a_form_that_is_cut_off_anywhere_is_refused(port):
    first, second = part(FILES[0]), part(FILES[1])
    body = first + second + END
    lengths = [
        0,
        4,
        99,
        *range(len(first) - 3, len(first) + 80),
        *range(len(body) - 14, len(body) - 2),
    ]
    assert {post_form(port, body[:length])[0] for length in lengths} == {400}
    assert "cut off" in post_form(port, first + second[:200])[1]["error"]
    status, rows = post_form(port, body[:-2])  # The last line break is optional.
    assert (status, len(rows)) == (200, 2)


@pytest.mark.parametrize(
    ("second", "status"),
    [
        (part(OUTLIER), 200),
        (part(OUTLIER, b'name="other"'), 200),
        (part(OUTLIER, b'name="other"; filename=""'), 200),
        (part(OUTLIER, b"name=other; filename*=UTF-8''b.png"), 200),
        (part(b"P2 2 2 255 0 255 255 0 ", b'name="other"'), 200),
        (part(b""), 422),
        (part(b"", b'name="other"', b"\r\nContent-Type: image/png"), 422),
        (part(b"photo.png", b'name="f"'), 422),
    ],
    ids=range(8),
)
def test_each_file_of_a_form_has_a_row(second, status, port):
    note = part(b"camera 3", b'name="note"')
    found, rows = post_form(port, part(FILES[0]) + note + second + END)
    assert (found, len(rows)) == (status, 2)
    assert rows[0]["score"] == pytest.approx(ask(port, FILES[0])[1]["score"], rel=1e-4, abs=1e-5)
    assert ("error" in rows[1]) == (status == 422)


@pytest.mark.parametrize(
    "body",
    [
        part(FILES[0]) + END + part(FILES[1]) + END,
        part(FILES[0])[:-2] + b"\n" + part(FILES[1]) + END,
        part(b"--in--", b'name="f"', b"\r\nContent-Type: multipart/mixed; boundary=in") + END,
        part(b"") * 257 + END,
    ],
    ids=["after the end", "a bare line feed", "nested", "too many"],
)
def test_a_form_that_hides_files_is_refused(body, port):
    assert post_form(port, body)[0] == 400


def test_the_token_guards_all_but_health(port):
    assert ask(port, path="/health", headers={}) == (200, {"status": "ok", "guard": GUARD_ID})
    for headers in ({}, {"Authorization": "Bearer wrong\xe9"}):
        assert ask(port, FILES[0], headers=headers)[0] == 401
        assert ask(port, path="/metrics", headers=headers)[0] == 401


def test_a_long_body_is_refused_before_its_end(port):
    connection, status = begun(port, f"Content-Length: {LIMIT + 1}")
    connection.close()
    assert status == 413
    with begun(port, "Transfer-Encoding: chunked")[0] as connection:
        connection.sendall(b"%x\r\n%b\r\n" % (LIMIT + 1, bytes(LIMIT + 1)))
        assert b" 413 " in connection.recv(4096)


def test_a_full_queue_refuses_and_then_recovers(port):
    waiting = [begun(port, f"Content-Length: {len(FILES[0])}") for _ in range(20)]
    assert {status for _, status in waiting} == {100} and ask(port, FILES[0])[0] == 503
    for connection, _ in waiting:
        with connection:
            connection.sendall(FILES[0])
            assert b" 200 " in connection.recv(4096)
    assert ask(port, FILES[0])[0] == 200


def test_a_stream_of_outliers_sets_off_the_drift_alarm(port):
    assert {ask(port, OUTLIER)[0] for _ in range(100)} == {200}
    found = metrics(port)
    assert found["protomask_drift_alarm",] == 1 and found["protomask_rejected_share",] > 0.5


@pytest.mark.slow
def test_sigterm_finishes_what_was_accepted():
    with serving() as (process, port):
        connection, _ = begun(port, f"Content-Length: {len(FILES[0])}")
        with connection:
            process.send_signal(signal.SIGTERM)
            time.sleep(0.5)
            connection.sendall(FILES[0])
            assert b" 200 " in connection.recv(4096)
        assert process.wait(60) == 0 and process.stdout.read() == ""


def test_it_listens_elsewhere_only_with_a_token(refusal, monkeypatch):
    monkeypatch.setenv("PROTOMASK_TOKEN", " ")
    monkeypatch.setattr(socket, "create_server", lambda *a, **k: pytest.fail("it listened"))
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, port, type: [(2, (host, port))])
    for host in ("0.0.0.0", ""):
        assert "PROTOMASK_TOKEN" in refusal("serve", "--guard", GUARD, "--host", host)


def test_mounted_in_a_users_app_it_batches_requests_that_come_together(monkeypatch):
    guard, sizes, rows = protomask.load(GUARD), [], Predictor.rows
    app = Starlette(routes=[Mount("/pets", guard.app())])

    def slowly(self, names, batch):
        sizes.append(len(names))
        time.sleep(0.5 * (len(sizes) == 1))
        return rows(self, names, batch)

    monkeypatch.setattr(Predictor, "rows", slowly)
    server = uvicorn.Server(uvicorn.Config(app, log_level="error"))
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(16) as clients:
        (thread := threading.Thread(target=server.run, args=[[listener]], daemon=True)).start()
        port = listener.getsockname()[1]
        try:
            answers = list(clients.map(lambda body: ask(port, body, "/pets/predict", {}), FILES))
        finally:
            server.should_exit = True
            thread.join(60)
    assert [row["score"] for _, row in answers] == pytest.approx(guard(FILES).score.tolist(), 1e-4)
    assert sum(sizes) == 16 and max(sizes) > 1
