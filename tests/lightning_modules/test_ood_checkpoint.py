"""An `OODModule`'s checkpoint holds its fitted detectors."""

import json

import numpy as np
import pytest
import torch

import protomask
from datamodules import OODDataModule
from lightning_modules import ClassifierModule, OODModule
from tests.helpers import FIXTURES, small_cnn, write_fixture_inputs
from tests.lightning_modules.test_figures import KNOWN, NOVEL, TRAIN
from tests.lightning_modules.trainers import trainer

pytestmark = pytest.mark.filterwarnings("ignore::protomask.ProtomaskWarning")
LOADERS = {"id": KNOWN} | NOVEL


def fit_and_save(module, data=TRAIN):
    fitting = trainer(max_epochs=1)
    fitting.fit(module, data)
    fitting.save_checkpoint("a.ckpt")
    return module


def figures_of(module, data=LOADERS, **options):
    return trainer().test(module, data, verbose=False, **options)[0]


@pytest.mark.parametrize(
    "detectors", [["all", "odin", "Ours=knn:k=3"], {"himplos": {"p": np.float64(30)}}]
)
def test_a_loaded_module_gives_the_same_figures_without_a_training_set(detectors):
    module = fit_and_save(OODModule(small_cnn(), detectors=detectors, metrics=["aupr_in"]))
    expected = figures_of(module)
    torch.load("a.ckpt", weights_only=True)

    loaded = OODModule.load_from_checkpoint("a.ckpt", model=small_cnn(seed=5))
    assert figures_of(loaded) == pytest.approx(expected)
    for label, scores in module.results.scores.items():
        np.testing.assert_allclose(loaded.results.scores[label]["id"], scores["id"], 1e-4, 1e-6)
    fresh = OODModule(small_cnn(seed=5), detectors=detectors, metrics=["aupr_in"])
    assert figures_of(fresh, ckpt_path="a.ckpt") == pytest.approx(expected)


def test_a_described_network_is_rebuilt_and_can_be_saved_again(world):
    data = OODDataModule(
        train=world.train, id=world.folder / "id.npz", ood=[world.folder / "noise"]
    )
    expected = figures_of(fit_and_save(OODModule(world.ckpt), data), data)
    tests = OODDataModule(id=world.folder / "id.npz", ood=[world.folder / "noise"])
    for _ in range(2):
        testing = trainer()
        found = testing.test(OODModule.load_from_checkpoint("a.ckpt"), tests, verbose=False)[0]
        assert found == pytest.approx(expected)
        testing.save_checkpoint("a.ckpt")


def test_saved_detectors_never_serve_other_weights_or_settings():
    fit_and_save(OODModule(small_cnn(), detectors="himplos"))
    with pytest.raises(protomask.InputError, match="model=MyNetwork"):
        OODModule.load_from_checkpoint("a.ckpt")
    other = OODModule.load_from_checkpoint("a.ckpt", model=small_cnn(), detectors="himplos:p=10")
    with pytest.raises(protomask.InputError, match="have not been fitted"):
        figures_of(other)

    changed = OODModule.load_from_checkpoint("a.ckpt", model=small_cnn())
    changed.model.load_state_dict(small_cnn(seed=1).state_dict())
    with pytest.raises(protomask.InputError, match="fitted to other weights"):
        figures_of(changed)


def test_a_plugin_that_would_lose_its_fit_is_refused():
    @protomask.register("forgetful")
    class Forgetful(protomask.Detector):
        centre = torch.zeros(1)

        def fit(self, statistics):
            self.centre = statistics.mean.float()

        def forward(self, features):
            return -(features.pooled - self.centre).norm(dim=1)

    fit_and_save(OODModule(small_cnn(), detectors="forgetful"))
    with pytest.raises(protomask.InputError, match=r"self\.keep"):
        figures_of(OODModule.load_from_checkpoint("a.ckpt", model=small_cnn()))


def test_version_1_of_the_format():
    """v1_ood_module.json is what the module logged when the fixture was saved."""
    write_fixture_inputs()
    module = OODModule.load_from_checkpoint(FIXTURES / "v1_ood_module.ckpt")
    found = figures_of(module, OODDataModule(id="id.npz", ood=["stripes.npz"]))
    recorded = json.loads((FIXTURES / "v1_ood_module.json").read_text())
    assert found == pytest.approx(recorded["figures"])
    np.testing.assert_allclose(module.results.scores["Ours"]["stripes"], recorded["scores"], 1e-3)


def wrapped(seed=0):
    """Return a `ClassifierModule` whose loss has weights too."""
    loss = torch.nn.CrossEntropyLoss(torch.ones(3))
    return ClassifierModule(small_cnn(seed=seed), loss=loss)


@pytest.mark.parametrize("given", [small_cnn, wrapped])
@pytest.mark.parametrize("saved", [small_cnn, wrapped])
def test_a_bare_or_a_wrapped_model_is_taken_and_keeps_its_weights(saved, given):
    expected = figures_of(fit_and_save(OODModule(saved(seed=0), detectors="himplos")))
    model = given(seed=5)
    assert figures_of(OODModule.load_from_checkpoint("a.ckpt", model=model)) == expected
    torch.testing.assert_close(model.state_dict(), given(seed=5).state_dict(), rtol=0, atol=0)

    same = saved(seed=0)
    assert OODModule.load_from_checkpoint("a.ckpt", model=same).model is same
    with pytest.raises(protomask.InputError, match="does not fit that model"):
        OODModule.load_from_checkpoint("a.ckpt", model=torch.nn.Linear(2, 3))


def test_a_subclass_that_fixes_its_detectors_opens_again():
    class Fixed(OODModule):
        def __init__(self, model, train=None, p=30, **arguments):
            super().__init__(model, train, [f"himplos:p={p}"], **arguments)

    fit_and_save(Fixed(small_cnn(), TRAIN, np.int64(50), metrics=["aupr_in"]))
    expected = figures_of(OODModule(small_cnn(), TRAIN, "himplos:p=50", metrics=["aupr_in"]))
    assert figures_of(Fixed.load_from_checkpoint("a.ckpt", model=small_cnn(seed=5))) == expected
    with pytest.raises(protomask.InputError, match="model=MyNetwork"):
        Fixed.load_from_checkpoint("a.ckpt")
