"""CLIP and SigLIP models as classifiers, compared with transformers' own logits."""

import json
import string
from pathlib import Path

import numpy as np
import pytest
import safetensors
import torch
import transformers
from PIL import Image
from pytorch_ood.detector import MCM

import protomask
from tests.helpers import CLASSES, colour_images, read_csv, stripes, write_folder

TOWER = {
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
VISION = TOWER | {"image_size": 32, "patch_size": 8}
LETTERS = string.ascii_lowercase + "."


def save_tiny_model(folder, family):
    """Save a random model whose tokenizer knows single letters."""
    tokens = [
        *LETTERS,
        *(f"{letter}</w>" for letter in LETTERS),
        "<|startoftext|>",
        "<|endoftext|>",
    ]
    tokenizer = transformers.CLIPTokenizer({token: n for n, token in enumerate(tokens)}, [])
    ends = {"bos_token_id": len(tokens) - 2, "eos_token_id": len(tokens) - 1, "pad_token_id": 0}
    text = TOWER | ends | {"vocab_size": len(tokens), "max_position_embeddings": 32}
    torch.manual_seed(0)
    if family == "clip":
        config = transformers.CLIPConfig(text_config=text, vision_config=VISION, projection_dim=12)
        model = transformers.CLIPModel(config)
        processor = transformers.CLIPImageProcessor(size={"shortest_edge": 32}, crop_size=32)
    else:
        config = transformers.SiglipConfig(text_config=text, vision_config=VISION)
        model = transformers.SiglipModel(config)
        model.logit_scale.data.fill_(2.0)
        model.logit_bias.data.fill_(-3.0)
        processor = transformers.SiglipImageProcessor(size={"height": 32, "width": 32})
    for part in (model, tokenizer, processor):
        part.save_pretrained(folder)
    return folder


@pytest.fixture(scope="module", params=["clip", "siglip"])
def folder(request, tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp(request.param), request.param)


@pytest.fixture
def sets():
    write_folder(Path("id"), *colour_images(24, 0))
    write_folder(Path("stripes"), stripes(6, 1))
    Path("names.txt").write_text("\n".join(CLASSES))


@torch.no_grad()
def output_of_transformers(source, sentences, files):
    model = transformers.AutoModel.from_pretrained(source)
    length = model.config.text_config.max_position_embeddings
    text = transformers.AutoTokenizer.from_pretrained(source)(
        sentences, padding="max_length", max_length=length, return_tensors="pt"
    )
    images = [Image.open(file).convert("RGB") for file in files]
    pixels = transformers.AutoImageProcessor.from_pretrained(source)(images, return_tensors="pt")
    output = model(**text, **pixels)
    return output, output.logits_per_image - getattr(model, "logit_bias", 0)


@pytest.mark.parametrize("prompt", [None, "the colour {}"])
def test_the_scores_follow_from_transformers_own_output(folder, sets, prompt):
    results = protomask.evaluate(folder, None, "id", ["stripes"], classes=CLASSES, prompt=prompt)
    sentences = [(prompt or "a photo of a {}.").format(name) for name in CLASSES]
    output, logits = output_of_transformers(folder, sentences, sorted(Path("stripes").iterdir()))

    scores = {label: by_set["stripes"] for label, by_set in results.scores.items()}
    assert list(scores) == ["mcm", "max_logit", "msp", "energy", "gen", "gradnorm"]
    np.testing.assert_allclose(scores["max_logit"], logits.amax(dim=1), atol=1e-4)
    np.testing.assert_allclose(scores["energy"], logits.logsumexp(dim=1), atol=1e-4)
    peer = MCM(None, output.text_embeds).predict_features(output.image_embeds)
    np.testing.assert_allclose(scores["mcm"], -peer, atol=1e-6)
    assert results.predictions["stripes"].tolist() == logits.argmax(dim=1).tolist()


def test_with_a_training_set_the_papers_detectors_run_too(folder, sets, cli):
    write_folder(Path("train"), *colour_images(30, 5))
    flags = ["--ckpt", folder, "--classes", "names.txt", "--train", "train", "--id", "id"]
    printed = cli("evaluate", *flags, "--ood", "stripes", "--prompt", "a {}", "--out", "out").out
    assert {"mcm", "himplos", "line"} <= {row["detector"] for row in read_csv("out/results.csv")}
    assert "--prompt 'a {}'" in printed
    cli("evaluate", "--config", "out/settings.yaml", "--out", "again")
    first, again = (np.load(f"{run}/scores/mcm/id.npy") for run in ("out", "again"))
    np.testing.assert_array_equal(first, again)


def test_without_a_training_set_all_means_those_that_need_none(folder, sets):
    results = protomask.evaluate(folder, None, "id", ["stripes"], classes=CLASSES, detectors="all")
    assert set(results.scores) == {"mcm", "max_logit", "msp", "energy", "gen", "gradnorm"}


def test_cached_features_serve_other_class_names(folder, sets):
    def scores(prompt, cache_dir):
        options = {"classes": CLASSES, "prompt": prompt, "cache_dir": cache_dir, "bootstrap": 0}
        return protomask.evaluate(folder, None, "id", ["stripes"], **options).scores["mcm"]["id"]

    first = scores("a {}", "cache")
    np.testing.assert_allclose(scores("the {}", "cache"), scores("the {}", None), atol=1e-6)
    assert not np.allclose(first, scores("the {}", "cache"), atol=1e-6)


@pytest.mark.parametrize("embed", ["--embed", "--no-embed"])
def test_a_guard_needs_only_names_and_good_images(folder, sets, cli, embed):
    write_folder(Path("good"), colour_images(24, 0)[0])
    flags = ["--ckpt", folder, "--classes", "names.txt", "--prompt", "the {}", "--id", "good"]
    cli("calibrate", *flags, embed, "--out", "a.guard")
    with safetensors.safe_open("a.guard", "pt") as file:
        assert not [key for key in set(file.keys()) if "text_model" in key or "token" in key]

    guard = protomask.load("a.guard", folder if embed == "--no-embed" else None)
    files = sorted(Path("good").iterdir())
    _, logits = output_of_transformers(folder, [f"the {name}" for name in CLASSES], files)
    verdict = guard(files)
    assert guard.detector == "max_logit" and guard.classes == CLASSES
    np.testing.assert_allclose(verdict.score, logits.amax(dim=1), atol=1e-4)
    assert guard.threshold == pytest.approx(float(logits.amax(dim=1).min()), abs=1e-4)


def test_the_model_still_serves_as_a_backbone(folder, sets):
    guard = protomask.learn(write_folder(Path("many"), *colour_images(90, 0)), model=folder)
    assert guard.classes == CLASSES and guard.detector == "novelty"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs the names of the classes"),
        ({"classes": CLASSES, "prompt": "a photo"}, "no place for the class name"),
        ({"classes": ["red", "b" * 40]}, "reads only 32"),
        ({"classes": ["0 red", "1 blue"]}, "plain class names"),
        ({"classes": ["[", '"red",', '"blue"', "]"]}, "plain class names"),
        ({"classes": ["n01440764", "n01443537"]}, "plain class names"),
        ({"classes": ["red, blue"]}, "one on each line"),
        ({"classes": ["猫", "犬"]}, "as the same text"),
        ({"classes": CLASSES, "detector": "knn"}, "Give its images with"),
    ],
)
def test_what_cannot_be_a_classifier_is_refused(folder, options, message):
    with pytest.raises(protomask.InputError, match=message):
        protomask.fit(folder, **options)


def test_a_folder_without_a_tokenizer_or_with_other_layers_is_refused(tmp_path):
    folder = save_tiny_model(tmp_path / "clip", "clip")
    (folder / "tokenizer.json").unlink()
    with pytest.raises(protomask.InputError, match="has no tokenizer"):
        protomask.fit(folder, classes=CLASSES)

    config = json.loads((folder / "config.json").read_text())
    config["vision_config"]["num_hidden_layers"] = 2
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(protomask.InputError, match="do not fit"):
        protomask.fit(folder, classes=CLASSES)


def test_a_prompt_for_an_ordinary_model_is_refused(world, refusal):
    assert "reads no text" in refusal("evaluate", *world.sets, "--prompt", "a {}")


@pytest.mark.slow
@pytest.mark.hub
def test_the_published_siglip_gives_transformers_own_logits(shared):
    name, classes = "google/siglip-base-patch16-224", ["daisy", "rose", "cardboard box"]
    files = sorted((shared.root / "flowers").rglob("*.*"))[::400]
    guard = protomask.fit(f"hf:{name}", detector="energy", classes=classes)
    _, logits = output_of_transformers(name, [f"a photo of a {c}." for c in classes], files)
    np.testing.assert_allclose(guard.score(files), logits.logsumexp(dim=1), atol=2e-3)
