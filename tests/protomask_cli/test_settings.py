from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from protomask import InputError
from protomask_cli.commands import evaluate, train
from protomask_cli.main import COMMANDS
from protomask_cli.parsing.parser import parse
from tests.helpers import ROOT, colour_images, finish, write_folder
from tests.protomask.data.test_sources import SAVED

RECIPE = (
    "weight_decay: 1e-4\nepochs: 010\nflip: false\nmilestones: [30, 60]\ntrainer:\n  devices: 1\n"
)


def options(*arguments, command=train):
    return SimpleNamespace(**parse(command.run, "test", list(map(str, arguments)))["recorded"])


@pytest.mark.parametrize("saved", sorted(SAVED.keys() - {"upper case"}))
def test_a_recipe_reads_the_same_however_saved(saved):
    Path("recipe.yaml").write_bytes(SAVED[saved](RECIPE))
    changed = dict(
        weight_decay=0.0001, epochs=10, flip=False, milestones=[30, 60], trainer={"devices": 1}
    )
    assert vars(options("--config", "recipe.yaml")) == vars(options()) | changed


def test_flags_win_over_files_and_mappings_merge():
    Path("recipe.yaml").write_text(RECIPE)
    found = options("--epochs=3", "--trainer.num_nodes", 2, "--config", "recipe.yaml", "--flip")
    assert (found.epochs, found.flip, found.trainer) == (3, True, {"devices": 1, "num_nodes": 2})
    assert options("--data-root", 2024, "--out", "null", "--ckpt", "1e3").data_root == "2024"
    assert (options("--out", "null").out, options("--ckpt", "1e3").ckpt) == ("null", "1e3")


def test_printed_settings_read_back(cli):
    Path("a.yaml").write_text(
        "ood: {a: x, b: y}\nckpt: m.pt\nsettings: {himplos: {p: 5}}\nout: '1e3'"
    )
    Path("b.yaml").write_text(cli("evaluate", "--config", "a.yaml", "--print-config").out)
    first, second = (options("--config", name, command=evaluate) for name in ("a.yaml", "b.yaml"))
    assert (
        first == second and first.ood == ["a=x", "b=y"] and first.settings == {"himplos": {"p": 5}}
    )


@pytest.mark.parametrize(
    "recipe", sorted((ROOT / "configs").glob("cifar*net*.yaml")), ids=lambda p: p.stem
)
def test_the_recipes_are_the_papers(recipe):
    found = options("--config", recipe.stem)
    schedule = (found.epochs, found.batch_size, found.lr, found.momentum, found.weight_decay)
    assert schedule == (100, 128, 0.1, 0.9, 1e-4) and found.milestones == [50, 75, 90]
    assert recipe.stem == f"{found.train.removesuffix(':train')}_{found.arch}"


LAUGHS = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("epocs: 3", "Did you mean 'epochs'"),
        ("trainer: {max_epoch: 3}", "Did you mean 'max_epochs'"),
        ("epochs: many", "In recipe.yaml, epochs takes a whole number"),
        ("lr: 1\nepochs:", "epochs takes a whole number"),
        ("epochs: 0", "at least 1"),
        ("lr: 0,1", "In recipe.yaml, lr takes a number .* not 0,1"),
        ("milestones: [a]", "milestones takes a number"),
        ("jpeg_decoder: libjpeg", "takes pillow or libjpeg9, not libjpeg"),
        ("lr: 1\nlr: 2", "sets 'lr' twice"),
        ("batch-size: 2", "Did you mean 'batch_size'"),
        ("lr: [1\n", "line 2"),
        ("- a list", "name: value"),
        ("lr: !!python/object/apply:os.getcwd []", "could not determine a constructor"),
        ("a: " + "[" * 5000, "nests deeper"),
        ("a: &a [*a]", "recursive"),
        (LAUGHS, "limit of 10 aliases"),
        ("#" * 300_000, "larger than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_recipe_names_the_cause(text, message):
    Path("recipe.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        options("--config", "recipe.yaml")


def test_a_settings_file_cannot_name_code(refusal):
    Path("a.yaml").write_text(yaml.dump({"plugin": ["mine.py"]}))
    assert "may not name code" in refusal("evaluate", "--config", "a.yaml")


def test_mistakes_exit_with_one_message(refusal):
    assert "Did you mean 'evaluate'" in refusal("evalute")
    assert "Did you mean '--ckpt'" in refusal("evaluate", "--ckp", "x")
    assert "--ckpt needs a value" in refusal("evaluate", "--ckpt")
    assert "Unexpected argument 'x'" in refusal("train", "x")
    assert "--ckpt" in refusal("evaluate")


@pytest.mark.parametrize("typed", ["0.4 0.5 0.6", "[0.4, 0.5, 0.6]", "0.4, 0.5, 0.6 images"])
@pytest.mark.parametrize("command", ["evaluate", "embed"])
def test_a_keys_list_in_several_words_is_shown_as_one(command, typed, refusal):
    message = refusal(command, "--transform.mean", *typed.split())
    assert "--transform.mean" in message and "'[0.4, 0.5, 0.6]'" in message


def test_a_folder_named_by_a_number_may_follow_a_keys_number(world, cli):
    write_folder(Path("2024"), colour_images(2, 0)[0])
    cli("embed", "--ckpt", world.ckpt, "--transform.size", 32, "2024", "--out", "a.npz")
    assert len(np.load("a.npz")["features"]) == 2


def test_help_and_mistakes_do_not_import_pytorch():
    code = f"""
import sys
from protomask_cli.main import main
for command in {list(COMMANDS)}:
    assert main([command, "--nonsense"]) == 2
    try:
        main([command, "--help"])
    except SystemExit as stop:
        assert stop.code == 0
assert main(["train", "--trainer.devics", "1"]) == 2
assert "torch" not in sys.modules
"""
    assert finish("-c", code).count("usage: protomask") == len(COMMANDS)


@pytest.mark.parametrize("text", ["007", "2024.10", "no", "1e3", "dog🐕"])
def test_text_stays_as_it_was_typed(text, cli):
    Path("recipe.yaml").write_text(f"out: {text}\nunknown: [{text}]", encoding="utf-8")
    for flags in (["--config", "recipe.yaml"], ["--out", text, "--unknown", text]):
        found = yaml.safe_load(cli("train", *flags, "--print-config").out)
        assert (found["out"], found["unknown"]) == (text, [text])
