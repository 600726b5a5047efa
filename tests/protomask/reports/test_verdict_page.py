import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from protomask.data.preprocessing.batches import preview
from protomask.guard.summaries import rejections_text
from protomask.guard.thresholds import Thresholds
from protomask.reports.verdict_page import VerdictPage
from protomask.reports.verdicts import Prediction
from tests.helpers import browser_page


def large_page():
    page, scores = VerdictPage(), np.random.default_rng(0).permutation(100_000)
    look = preview(torch.zeros(3, 8, 8, dtype=torch.uint8)), []
    for score in scores.tolist():
        page.add(
            Prediction(f"<i>{score}.png", 0, "<b>x", score, score / 1e5, score < 5000), lambda: look
        )
    page.save(
        Path("large.html"),
        "large",
        "",
        calibration_scores=scores[:100],
        threshold=5000,
        per_class=False,
        has_maps=False,
    )
    return Path("large.html")


def test_predict_writes_the_suspects_first_and_names_unreadable_files(world, cli):
    cli("calibrate", *world.model, "--out", "a.guard")
    shutil.copytree(world.train / "red", "set")
    shutil.copy(world.folder / "noise/000.png", "set/<b>noise.png")
    Path("set/<i>broken.png").write_bytes(b"broken")
    cli("predict", "set", "--guard", "a.guard", "--report", "page.html")
    page = Path("page.html").read_text()
    p_values = [float(p) for p in re.findall(r"p = ([\d.]+)", page)]
    assert len(p_values) == 31 and p_values == sorted(p_values)
    assert re.search(r"<small>(.*?)<", page)[1] == "set/&lt;b&gt;noise.png"
    assert "set/&lt;i&gt;broken.png" in page and "<i>" not in page


def test_a_page_of_many_pictures_holds_the_most_suspect():
    names = re.findall(r"&lt;i&gt;(\d+)", large_page().read_text())
    assert list(map(int, names[:1000])) == list(range(1000)) and 1400 < len(names) <= 1500


@pytest.mark.slow
def test_it_in_a_browser():
    address = large_page().resolve().as_uri()
    with browser_page(420) as page:
        page.goto(address)
        assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
        assert page.locator("figure").first.inner_text().split()[-2:] == ["<b>x", "<i>0.png"]
        assert page.evaluate("document.documentElement.scrollWidth") <= 420


def test_the_count_of_rejections_is_set_against_chance():
    thresholds = Thresholds(torch.arange(99.0), None, 2, 0.95, None)
    assert "about 10.0 would be. That is within" in rejections_text(15, 200, thresholds)
    draws = np.random.default_rng(0).random((20_000, 299))
    clean = (draws[:, 99:] < np.sort(draws[:, :99])[:, 4:5]).sum(axis=1)
    chance = re.search(
        r"more than chance gives \(p-value ([\d.]+)", rejections_text(23, 200, thresholds)
    )
    assert float(chance[1]) == pytest.approx(np.mean(clean >= 23), abs=0.004)
