import re
import shlex
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest

import protomask
from protomask.evaluation.conclusion import conclude
from protomask.evaluation.report.plots import overlays, roc_curves
from protomask.evaluation.results import Results
from protomask.reports import plots
from protomask.reports.tables import Table
from protomask.reports.text import interval_text
from tests.helpers import browser_page, read_csv, stripes, write_folder

ODD_NAMES = ["<b>x</b>", "=1+1", "../x", r"$\a_%&$"]


@pytest.fixture
def odd_run(world, cli):
    write_folder(Path("set"), stripes(3, 0))
    shutil.copy(next(world.train.glob("red/*")), "set/<b>y.png")
    sets = [f"{name}=set" for name in ODD_NAMES]
    cli("evaluate", *world.model, "--ood", *sets, "--detectors", "msp", "himplos", "--out", "a/out")
    return Path("a/out")


def test_odd_names_stay_text(odd_run):
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append(tag)
    parser.feed(page := (odd_run / "report.html").read_text())
    assert "b" not in tags and "&lt;b&gt;x&lt;/b&gt;" in page and "&lt;b&gt;y.png" in page
    assert [row["ood_set"] for row in read_csv(odd_run / "results.csv")][:2] == [
        "<b>x</b>",
        "'=1+1",
    ]
    latex = (odd_run / "results.tex").read_text()
    assert r"\textless{}b\textgreater{}x" in latex and r"\$\textbackslash{}a\_\%\&\$" in latex
    assert "<b>" not in (odd_run / "results.md").read_text()
    assert len(list((odd_run / "scores/msp").iterdir())) == 5
    assert list(Path("a").iterdir()) == [odd_run]


def test_best_is_bold_and_second_underlined():
    figures = {"a": (10, 80), "b": (20, 95), "c": (30, 90)}
    rows = [
        {"detector": k, "ood_set": "x", "fpr95": f, "auroc": a} for k, (f, a) in figures.items()
    ]
    table = Table.of(rows, str)
    assert table.markdown().splitlines()[2:] == [
        "| a | **10.00** / 80.00 |",
        "| b | <ins>20.00</ins> / **95.00** |",
        "| c | 30.00 / <ins>90.00</ins> |",
    ]
    assert r"{b} & \underline{20.00} & \textbf{95.00} \\" in table.latex()


@pytest.mark.parametrize(
    "values", [[1.0, 1.0], [0.0, 0.0], [1e28, 3e28], [-np.inf, 2.0], [np.inf] * 2]
)
def test_any_scores_can_be_drawn(values):
    values = np.array(values)
    assert plots.counts(values, plots.shared_bins([values])).sum() == 2
    results = Results({"d": {"id": values, "x": values}}, {"average": ["x"]})
    histograms, curves = map(plots.drawn, (overlays(results), roc_curves(results)))
    assert histograms["d"].size == curves["x"].size


@pytest.mark.slow
def test_the_page_in_a_browser(odd_run):
    address = Path(shutil.copy(odd_run / "report.html", "alone.html")).resolve().as_uri()
    with browser_page(420) as page:
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert [url for url in requests if not url.startswith("data:")] == [address]
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) > 2 + 4 and all(widths)
        assert page.locator("#results th[colspan]").all_inner_texts() == [*ODD_NAMES, "Average"]
        row, cell = read_csv(odd_run / "results.csv")[0], page.locator("#results tbody td").nth(1)
        figure, low, _, high = cell.inner_text().split()
        expected = [float(row[key]) for key in ("auroc", "auroc_low", "auroc_high")]
        assert [float(figure), float(low), float(high)] == pytest.approx(expected, abs=0.101)
        assert page.locator("#settings").text_content() == (odd_run / "settings.yaml").read_text()
        assert page.evaluate("document.documentElement.scrollWidth") <= 420


@pytest.mark.slow
def test_tensorboard_opens_on_the_histograms_and_the_report_fits_a_laptop(world, cli):
    from tensorboard.program import TensorBoard

    sets = [f"set{number}={world.folder / 'noise'}" for number in range(6)]
    cli("evaluate", *world.model, "--ood", *sets, "--detectors", "paper", "knn", "--out", "out")
    board = TensorBoard()
    board.configure(
        logdir="out/tensorboard", host="127.0.0.1", port=0, load_fast="false", reload_interval=0
    )
    address = board.launch()
    with browser_page(1280) as page:
        page.goto(Path("out/report.html").resolve().as_uri())
        assert page.evaluate("document.querySelector('#results').offsetWidth") <= 1248
        for _ in range(60):  # until it has read the events
            page.goto(address)
            page.wait_for_timeout(2000)
            if page.locator("image-card img").count():
                break
        groups = page.locator(".group-title").all_inner_texts()
        assert groups[1:3] == ["1 Score histograms", "2 Results"]
        assert page.locator("card-view").count() >= 10 + 4


def separated(known, novel):
    return {"id": np.arange(known) + 100.0, "x": np.arange(novel) / 100}


def test_no_interval_is_certain_and_a_lone_set_has_no_average():
    results = Results({"a": separated(200, 32)}, {"average": ["x"]}, bootstrap=100)
    exact = 100 * binomtest(0, 32).proportion_ci().high
    row = results.rows[0]
    assert (row["fpr95_high"], row["auroc_low"]) == pytest.approx((exact, 100 - exact))
    assert results.table.headings == ["x"] and results["a", "average"].auroc == 1
    assert interval_text(99.96, 100) == "99.9 to 100.0"


def test_the_conclusion_names_the_best_its_equals_and_what_it_misses():
    known, novel, noise = np.random.default_rng(0).normal(size=(3, 500))
    shifts = {"poor": 0.5 + 0 * noise, "best": 2.5 + 0 * noise, "close": 2.47 + noise / 5}
    scores = {name: {"id": known, "x": novel - shift} for name, shift in shifts.items()}
    best, lines = conclude(Results(scores, {"average": ["x"]}, bootstrap=200))
    missed = 100 * np.mean(novel - 2.5 >= np.sort(known)[25])
    assert best == "best" and lines[1].endswith("cannot tell it from: close.")
    assert f"misses {missed:.1f} % of x" in lines[2] and "looks better" in lines[3]


def test_the_page_opens_with_the_conclusion_and_its_command_runs(world, cli):
    printed = cli("evaluate", *world.sets, "--detectors", "knn:k=3", "knn:k=4", "--out", "out").out
    page = Path("out/report.html").read_text()
    assert (
        page.index("<h1>DenseNet-BC-10") < page.index("Best detector") < page.index('id="results"')
    )
    assert printed.index("Best detector") < printed.index("FPR95 (lower")
    command = shlex.split(re.search("  protomask (calibrate.*)", printed)[1])
    cli(*command, "--out", "a.guard")
    assert protomask.load("a.guard").settings == {"k": 3}
