"""Each public name has a docstring with an example, and the examples run."""

import doctest
import inspect
import shutil

import pytest

import datamodules
import lightning_modules
import protomask
from tests.helpers import colour_images, stripes, write_folder

PUBLIC = [
    getattr(home, name)
    for home in (protomask, lightning_modules, datamodules)
    for name in home.__all__
]


@pytest.fixture(scope="module")
def files(world, tmp_path_factory):
    """What the examples open."""
    folder = tmp_path_factory.mktemp("examples")
    shutil.copy(world.ckpt, folder)
    for seed, (name, count) in enumerate({"train": 90, "held_out": 60, "test": 21}.items()):
        write_folder(folder / "pets" / name, *colour_images(count, seed))
    write_folder(folder / "other", stripes(20, 2))
    guard = protomask.fit(world.ckpt, folder / "pets/train", "consensus")
    guard.calibrate(folder / "pets/held_out").save(folder / "shipped.guard", weights=True)
    return folder


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_the_examples_run(public, files):
    shutil.copytree(files, ".", dirs_exist_ok=True)
    names = {"protomask": protomask, public.__name__: public}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for example in doctest.DocTestFinder().find(public, globs=names):
        runner.run(example)
    assert ">>>" in public.__doc__ and runner.tries > 0 and runner.failures == 0


@pytest.mark.parametrize("function", list(filter(inspect.isfunction, PUBLIC)))
def test_a_function_documents_each_argument_and_its_result(function):
    shared = (
        inspect.signature(protomask.evaluate).parameters if "As in `" in function.__doc__ else {}
    )
    for name in [*inspect.signature(function).parameters, "Returns"]:
        assert f"{name}:" in function.__doc__ or name in [*shared, "cache"]
    assert "**options" not in str(inspect.signature(function))
