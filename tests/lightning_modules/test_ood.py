import json
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from sklearn.metrics import roc_auc_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader

import protomask
from datamodules import OODDataModule
from lightning_modules import ClassifierModule, OODModule
from tests.helpers import finish, small_cnn
from tests.lightning_modules.trainers import all_of, loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore::protomask.ProtomaskWarning")
TRAIN, KNOWN = loader(48, 0, shuffle=True), loader(31, 1)
NOVEL = {"odd": DataLoader(2 * all_of(loader(21, 2))[0].flip(1), 5), "one": loader(1, 3)}
DETECTORS = ["himplos:p=60,clip=1.0", "knn:k=3", "energy", "odin"]


def figures_of(results):
    return {
        f"{row['detector'].partition(':')[0]}/{row['ood_set']}/{key}": row[key] / 100
        for row in results.rows
        for key in ("auroc", "fpr95")
    } | {"id/accuracy": results.accuracy}


def expected(model):
    return protomask.evaluate(model, TRAIN, KNOWN, NOVEL, detectors=DETECTORS, bootstrap=0)


@pytest.mark.parametrize("stage", ["test", "validate"])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_its_figures_are_those_of_evaluate(stage, precision):
    module = OODModule(model := small_cnn().train(), TRAIN, DETECTORS)
    run = getattr(trainer(precision=precision), stage)
    found = run(module, NOVEL | {"id": KNOWN}, verbose=False)[0]
    assert found == pytest.approx(figures_of(expected(model)))
    torch.testing.assert_close(model.state_dict(), small_cnn().state_dict(), rtol=0, atol=0)
    assert model.training


def test_large_scores_meet_no_sigmoid():
    model = nn.Sequential(nn.Flatten(), nn.Linear(1, 2))
    model[1].load_state_dict({"weight": torch.ones(2, 1), "bias": torch.zeros(2)})
    known, novel = torch.tensor([22.0, 23, 20.5]), torch.tensor([0.9, 21])
    loaders = {"id": DataLoader(known[:, None], 1), "low": DataLoader(novel[:, None], 1)}
    found = trainer().test(OODModule(model, detectors="max_logit"), loaders, verbose=False)[0]
    auroc = roc_auc_score([1, 1, 1, 0, 0], torch.cat([known, novel]))
    assert (found["max_logit/low/auroc"], found["max_logit/low/fpr95"]) == pytest.approx(
        (auroc, 0.5)
    )


def test_a_datamodule_gives_the_figures_of_the_checkpoint(world):
    sets = dict(train=world.train, id=world.folder / "id.npz", ood=[world.folder / "noise"])
    sets["near_ood"] = [world.folder / "stripes.npz"]
    module, logger = (
        OODModule(ClassifierModule.load_from_checkpoint(world.ckpt)),
        TensorBoardLogger("."),
    )
    found = trainer(logger=logger).test(module, OODDataModule(**sets, batch_size=7), verbose=False)
    assert found[0] == pytest.approx(figures_of(protomask.evaluate(world.ckpt, **sets)))
    events = EventAccumulator(logger.log_dir, {"histograms": 0}).Reload()
    assert events.Histograms("himplos/id")[0].histogram_value.num == 45
    assert events.Scalars("himplos/noise/auroc")[0].value == found[0]["himplos/noise/auroc"]


def test_fit_fits_the_detectors_and_predict_gives_each_images_scores():
    module = OODModule(model := small_cnn(), detectors=DETECTORS)
    fitting = trainer(max_epochs=5)
    fitting.fit(module, TRAIN, {"id": KNOWN} | NOVEL)
    results = expected(small_cnn())
    assert fitting.callback_metrics["knn/odd/auroc"] == pytest.approx(
        results["knn:k=3", "odd"].auroc
    )
    batches = trainer().predict(module, KNOWN)
    for label, scores in results.scores.items():
        found = torch.cat([each[label.partition(":")[0]] for each in batches])
        np.testing.assert_allclose(found, scores["id"], 1e-4)
    assert torch.equal(
        torch.cat([each["label"] for each in batches]), model(all_of(KNOWN)[0]).argmax(1)
    )


def test_detectors_are_fitted_again_only_when_the_weights_change():
    module = OODModule(model := small_cnn(), TRAIN, DETECTORS)
    scorers = []
    for seed in (0, 0, 1):
        model.load_state_dict(small_cnn(seed).state_dict())
        found = trainer().test(module, {"id": KNOWN} | NOVEL, verbose=False)[0]
        assert found == pytest.approx(figures_of(expected(small_cnn(seed))))
        scorers.append(module.scorer)
    assert scorers[0] is scorers[1] is not scorers[2]


def test_two_settings_of_one_detector_are_logged_apart():
    module = OODModule(small_cnn(), TRAIN, ["knn:k=1", "knn:k=9"])
    found = trainer().test(module, {"id": KNOWN} | NOVEL, verbose=False)[0]
    assert found["knn:k=1/odd/auroc"] != found["knn:k=9/odd/auroc"]


@pytest.mark.parametrize(
    ("train", "loaders", "message"),
    [
        (TRAIN, NOVEL, "by name"),
        (TRAIN, [KNOWN, KNOWN], "by name"),
        (TRAIN, {"id": KNOWN, "average": KNOWN}, "is taken"),
        (TRAIN, {"id": KNOWN, "none": DataLoader([])}, "'none' is empty"),
        (None, {"id": KNOWN} | NOVEL, "train="),
    ],
)
def test_mistakes_are_named(train, loaders, message):
    with pytest.raises(protomask.InputError, match=message):
        trainer().test(OODModule(small_cnn(), train), loaders)


@pytest.mark.slow
def test_two_processes_give_one_processs_scores(world):
    """Lightning pads the loaders, whose sizes are odd. One set has a single image."""
    Path("two.py").write_text(f"""
import json
from tests.lightning_modules.test_ood import *
from lightning_modules import OODCallback

def scores(module):
    found = module.results.scores
    return {{d: {{n: x.tolist() for n, x in by.items()}} for d, by in found.items()}}

two, module = trainer(devices=2, strategy="ddp"), OODModule(small_cnn(), TRAIN, DETECTORS)
found = dict(figures=two.test(module, {{"id": KNOWN}} | NOVEL)[0], loaders=scores(module))
module, folder = OODModule("{world.ckpt}"), Path("{world.folder}")
sets = dict(train=folder / "train", id=folder / "id.npz", ood=[folder / "noise"])
two.test(module, OODDataModule(**sets, batch_size=20))
found["datamodule"] = scores(module)

callback = OODCallback(TRAIN, KNOWN, NOVEL, DETECTORS)
two = trainer(devices=2, strategy="ddp", max_epochs=1, callbacks=[callback])
two.fit(ClassifierModule(small_cnn(), lr=0, freeze_batch_norm=True), TRAIN, KNOWN)
found["callback"] = two.callback_metrics["ood/energy/odd/auroc"].item()
Path(f"{{two.global_rank}}.json").write_text(json.dumps(found))
two.strategy.barrier()
""")
    finish("two.py")
    sets = world.train, world.folder / "id.npz", [world.folder / "noise"]
    one = {"loaders": expected(small_cnn()), "datamodule": protomask.evaluate(world.ckpt, *sets)}
    for rank in (0, 1):
        found = json.loads(Path(f"{rank}.json").read_text())
        assert found["figures"] == pytest.approx(figures_of(one["loaders"]))
        assert found["callback"] == pytest.approx(one["loaders"]["energy", "odd"].auroc)
        for kind, results in one.items():
            for detector, by_set in results.scores.items():
                for name, scores in by_set.items():
                    np.testing.assert_allclose(found[kind][detector][name], scores, 1e-3)
