"""Each public name has a docstring with an example, and the examples run."""

import doctest
import inspect
import re
import shutil

import docstring_parser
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


def documented_callables():
    """Yield each public function, each class that users construct, and each method of a guard."""
    constructed = (protomask.Novelty, *lightning_classes())
    yield from (each for each in PUBLIC if inspect.isfunction(each) or each in constructed)
    for name, member in inspect.getmembers(protomask.Guard, inspect.isfunction):
        if name in vars(protomask.Guard) and not name.startswith("_"):
            yield member


def lightning_classes():
    homes = (lightning_modules, datamodules)
    return [getattr(home, name) for home in homes for name in home.__all__]


@pytest.mark.parametrize("public", list(documented_callables()), ids=lambda each: each.__qualname__)
def test_each_argument_and_the_result_are_documented(public):
    docstring, signature = docstring_parser.parse(public.__doc__), inspect.signature(public)
    described = {entry.arg_name.lstrip("*"): entry.description for entry in docstring.params}
    assert set(signature.parameters) - {"self"} <= set(described)
    assert not [text for text in described.values() if re.match("As in|Likewise", text)]
    if inspect.isfunction(public) and signature.return_annotation is not None:
        assert docstring.returns is not None
