"""The names, the metrics and the shifted sets that `OODModule` and `OODCallback` log."""

import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import protomask
from datamodules import OODDataModule
from lightning_modules import ClassifierModule, OODCallback, OODModule
from tests.helpers import small_cnn
from tests.lightning_modules.trainers import all_of, loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore::protomask.ProtomaskWarning")
TRAIN, KNOWN = loader(48, 0), loader(31, 1)
NOVEL = {"odd": DataLoader(2 * all_of(loader(21, 2))[0].flip(1), 5)}
SHIFTED = {"dim": DataLoader(0.7 * all_of(loader(17, 3))[0], 5)}


def under_module(detectors, **options):
    module = OODModule(small_cnn(), TRAIN, detectors, **options)
    return trainer().test(module, {"id": KNOWN} | NOVEL, verbose=False)[0]


def under_callback(detectors, **options):
    callback = OODCallback(TRAIN, KNOWN, NOVEL, detectors, **options)
    logged = trainer(callbacks=[callback]).validate(
        ClassifierModule(small_cnn()), KNOWN, verbose=False
    )
    return {tag.removeprefix("ood/"): value for tag, value in logged[0].items() if "ood/" in tag}


@pytest.mark.parametrize(
    ("detectors", "names"),
    [
        (["himplos:p=30"], ["himplos"]),
        (["Ours=himplos:p=30", "himplos:p=60"], ["Ours", "himplos"]),
        (["knn:k=1", "knn:k=9", "msp"], ["knn:k=1", "knn:k=9", "msp"]),
        ({"himplos": {"p": 30}}, ["himplos"]),
    ],
)
def test_a_detector_has_one_name_in_every_place(detectors, names):
    module, logger = OODModule(small_cnn(), TRAIN, detectors), TensorBoardLogger(".")
    tested = trainer(logger=logger).test(module, {"id": KNOWN} | NOVEL, verbose=False)[0]
    predicted, followed = trainer().predict(module, KNOWN), under_callback(detectors)
    assert list(predicted[0]) == ["label", *names]
    histograms = EventAccumulator(logger.log_dir).Reload().Tags()["histograms"]
    for name in names:
        auroc = pytest.approx(module.results[name, "odd"].auroc)
        assert tested[f"{name}/odd/auroc"] == auroc and followed[f"{name}/odd/auroc"] == auroc
        scores = torch.cat([batch[name] for batch in predicted])
        assert scores.tolist() == pytest.approx(module.results.scores[name]["id"], rel=1e-4)
        assert f"{name.replace(':', '_')}/id" in histograms


def test_results_know_a_title_and_refuse_a_name_that_fits_two():
    detectors = ["Ours=knn:k=1", "knn:k=9"]
    results = protomask.evaluate(small_cnn(), TRAIN, KNOWN, NOVEL, detectors=detectors, bootstrap=0)
    assert results["Ours", "odd"] == results["knn:k=1", "odd"] != results["knn:k=9", "odd"]
    assert results.threshold("Ours") == results.threshold("knn:k=1")
    assert results.differences("Ours") == results.differences("knn:k=1")
    assert results["knn", "odd"] == results["knn:k=9", "odd"]
    grid = protomask.evaluate(small_cnn(), TRAIN, KNOWN, NOVEL, detectors="knn:k=[1,9]")
    with pytest.raises(protomask.InputError, match="Unknown detector"):
        grid["knn", "odd"]


@pytest.mark.parametrize("run", [under_module, under_callback])
def test_every_column_of_results_csv_can_be_logged(run):
    rows = protomask.evaluate(
        small_cnn(), TRAIN, KNOWN, NOVEL, shifted=SHIFTED, detectors="knn"
    ).rows
    columns = [name for name in rows[0] if name not in ("detector", "ood_set", "note")]
    found = run("knn", shifted=SHIFTED, metrics=columns)
    for row in rows:
        prefix = f"knn/{row['ood_set']}/"
        assert found[prefix + "images"] == 21 and found[prefix + "seconds"] > 0
        for name in set(columns) - {"images", "seconds"}:
            assert found[prefix + name] == pytest.approx(row[name] / 100, abs=1e-6), name


@pytest.mark.parametrize("run", [under_module, under_callback])
def test_shifted_sets_are_no_ood_sets_and_add_their_own_figures(run):
    plain, shifted = run("energy"), run("energy", shifted=SHIFTED)
    assert {tag: shifted[tag] for tag in plain} == plain
    added = {tag.rpartition("/")[2] for tag in shifted.keys() - plain.keys()}
    assert added == {"auroc_full_spectrum", "fpr95_full_spectrum", "rejected_dim"}


def test_a_datamodules_shifted_sets_and_a_callbacks_labelled_files(world):
    sets = dict(train=world.train, id=world.folder / "id.npz", ood=[world.folder / "noise"])
    shifted = {"stripes": world.folder / "stripes.npz"}
    (expected, _) = protomask.evaluate(world.ckpt, **sets, shifted=shifted, detectors="msp").rows
    data = OODDataModule(**sets, shifted=shifted)
    found = trainer().test(OODModule(world.ckpt, detectors="msp"), data, verbose=False)[0]
    assert found["msp/noise/rejected_stripes"] == pytest.approx(expected["rejected_stripes"] / 100)

    novel = {"noise": world.folder / "noise"}
    callback = OODCallback(world.train, sets["id"], novel, "msp", metrics="id_accuracy")
    module = ClassifierModule.load_from_checkpoint(world.ckpt)
    found = trainer(callbacks=[callback]).validate(module, loader(4, 0), verbose=False)[0]
    assert found["ood/msp/noise/id_accuracy"] == pytest.approx(expected["id_accuracy"] / 100)


@pytest.mark.parametrize("run", [under_module, under_callback])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": ["aurok"]}, "Did you mean 'auroc'"),
        ({"metrics": "auroc_full_spectrum"}, "needs shifted sets"),
        ({"metrics": ["rejected_dum"], "shifted": SHIFTED}, "rejected_dim"),
        ({"shifted": NOVEL}, "'odd'"),
    ],
)
def test_mistakes_are_named(run, options, message):
    with pytest.raises(protomask.InputError, match=message):
        run("msp", **options)


def test_a_metric_that_needs_labels_is_refused_without_them():
    module = OODModule(small_cnn(), detectors="msp", metrics="aurc")
    with pytest.raises(protomask.InputError, match="needs a label"):
        trainer().test(module, {"id": SHIFTED["dim"]} | NOVEL)
