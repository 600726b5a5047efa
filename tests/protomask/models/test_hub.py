"""Model folders against their own library's pipeline: tiny ones, and real ones from the hub."""

import json
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest
import timm
import torch
from PIL import Image

import protomask
from protomask.data.preprocessing.pipelines import from_processor
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import CLASSES, colour_images, finish, float_batches, lively

SINGLE_IMAGE = Image.fromarray(colour_images(1, 0)[0][0][:9, :9]).resize((347, 290), Image.BICUBIC)


def our_logits(found):
    transform = found.spec.transform
    output = found.model(transform.normalize(transform.resize(SINGLE_IMAGE))[None])
    return getattr(output, "logits", output)


def timms_logits(name):
    model = timm.create_model(name, pretrained=True).eval()
    steps = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    return model(steps(SINGLE_IMAGE)[None])


def timm_folder():
    model = lively(timm.create_model("test_resnet", num_classes=3))
    model.pretrained_cfg |= {
        "input_size": (3, 48, 48),
        "mean": (0.1, 0.2, 0.3),
        "crop_mode": "squash",
    }
    options = {"model_config": {"label_names": list(CLASSES)}, "safe_serialization": True}
    timm.models.save_for_hf(model, "folder", **options)
    return Path("folder")


def transformers_folder(**extra):
    import transformers

    sizes = dict(hidden_size=16, num_hidden_layers=1, num_attention_heads=2, intermediate_size=8)
    config = transformers.ViTConfig(**sizes, image_size=32, id2label=dict(enumerate(CLASSES)))
    model = transformers.ViTForImageClassification(config).eval()
    processor = transformers.ViTImageProcessor(size={"height": 32, "width": 32})
    model.save_pretrained("folder")
    processor.save_pretrained("folder")
    settings = Path("folder/config.json")
    settings.write_text(json.dumps(json.loads(settings.read_text()) | extra))
    return model, processor


@pytest.mark.filterwarnings("error::protomask.ProtomaskWarning")
@pytest.mark.parametrize("given", ["", "model.safetensors"])
def test_a_timm_folder_has_its_own_preprocessing_and_names(given):
    found = load_classifier(timm_folder() / given)
    assert found.spec.classes == CLASSES
    torch.testing.assert_close(our_logits(found), timms_logits("local-dir:folder"))


def test_a_transformers_folder_from_evaluation_to_a_guard_on_its_own(world, cli):
    code = {"auto_map": {"AutoConfig": "evil.Config"}, "attn_implementation": "someone/kernel"}
    model, processor = transformers_folder(**code)
    Path("folder/evil.py").write_text("open('ran', 'w')")
    expected = model(**processor(SINGLE_IMAGE, return_tensors="pt")).logits.detach()
    torch.testing.assert_close(our_logits(load_classifier("folder")), expected, rtol=0, atol=2e-3)
    cli(
        "calibrate",
        "--ckpt",
        "folder",
        *world.model[2:],
        "--detector",
        "energy",
        "--out",
        "a.guard",
    )
    Path("folder").rename("gone")
    guard = protomask.load("a.guard")
    assert guard.classes == CLASSES and not Path("ran").exists()
    np.testing.assert_allclose(guard.score(SINGLE_IMAGE), expected.logsumexp(dim=1), atol=2e-3)
    in_python = protomask.fit(model, world.train, "energy", transform=processor)
    np.testing.assert_allclose(in_python.score(SINGLE_IMAGE), guard.score(SINGLE_IMAGE), rtol=1e-5)
    assert (
        protomask.fit(model, float_batches(6, 0, side=32)).score(torch.ones(3, 32, 32)).isfinite()
    )


def test_a_model_type_that_needs_its_repositorys_code_is_refused():
    transformers_folder(model_type="mine")
    with pytest.raises(protomask.InputError, match="never run"):
        load_classifier("folder")


@pytest.mark.slow
def test_a_hub_name_works_offline_from_the_cache_and_its_revision_is_recorded(world):
    repository, commit = Path("hub/models--someone--tiny"), "ab" * 20
    (repository / "snapshots").mkdir(parents=True)
    timm_folder().rename(repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(commit)
    code = """
import sys
from protomask_cli.main import main
assert main(["evaluate", "--ckpt", "hf:someone/absent"]) == 2
sys.exit(main(["evaluate", "--ckpt", "hf:someone/tiny", "--out", "out", *sys.argv[1:]]))
"""
    offline = {"HF_HUB_CACHE": "hub", "HF_HUB_OFFLINE": "1"}
    output = finish("-c", code, *world.sets[2:], "--detectors", "msp", env=offline)
    assert "Cannot fetch hf:someone/absent" in output
    for name in ("run.json", "settings.yaml"):
        assert f"hf:someone/tiny@{commit}" in Path("out", name).read_text()


@pytest.mark.slow
@pytest.mark.hub
@pytest.mark.parametrize(
    "name", ["timm/resnet18.a1_in1k", "microsoft/resnet-50", "google/vit-base-patch16-224"]
)
@torch.no_grad()
def test_real_weights_agree_with_their_librarys_pipeline(name):
    import transformers

    found = load_classifier(f"hf:{name}")
    ours = our_logits(found).softmax(dim=1)[0]
    assert found.spec.classes[0].startswith("tench")
    if name.startswith("timm/"):
        torch.testing.assert_close(ours, timms_logits(f"hf-hub:{name}").softmax(dim=1)[0])
        return
    pipeline = transformers.pipeline("image-classification", name, device="cpu")
    (best,) = pipeline(SINGLE_IMAGE, top_k=1)
    assert found.spec.classes[ours.argmax()] == best["label"]
    assert ours.max().item() == pytest.approx(best["score"], rel=0.03)
    pixels = pipeline.image_processor(SINGLE_IMAGE, return_tensors="pt")["pixel_values"]
    torch.testing.assert_close(found.model(pixels).logits, pipeline.model(pixels).logits)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("MobileViT", {"size": {"shortest_edge": 288}}),
        ("EfficientNet", {}),
        ("EfficientNet", {"rescale_offset": True, "rescale_factor": 1 / 127.5}),
        ("Levit", {}),
    ],
)
def test_unusual_processors_give_their_own_pixels(name, settings):
    import transformers

    processor = getattr(transformers, f"{name}ImageProcessor")(**settings)
    transform = from_processor(processor)
    theirs = transform.pixels(processor(SINGLE_IMAGE, return_tensors="pt")["pixel_values"][0])
    assert (transform.resize(SINGLE_IMAGE) - theirs).abs().max() <= 3


def test_a_folder_is_read_as_transformers_reads_it():
    model, processor = transformers_folder()
    settings = Path("folder/preprocessor_config.json")
    Path("folder/processor_config.json").write_text(
        f'{{"image_processor": {settings.read_text()}}}'
    )
    settings.unlink()
    Path("folder/model.safetensors.index.json").write_text('{"weight_map": {"a": "gone"}}')
    Path("folder/adapter_config.json").write_text("{}")
    for given in ("folder", "folder/model.safetensors"):
        with pytest.raises(protomask.InputError, match="adapter, which is not merged"):
            load_classifier(given)
    Path("folder/adapter_config.json").unlink()
    found = load_classifier("folder")
    expected = model(**processor(SINGLE_IMAGE, return_tensors="pt")).logits
    torch.testing.assert_close(our_logits(found), expected, rtol=0, atol=2e-3)


def test_a_timm_model_that_transformers_saved():
    import transformers

    config = transformers.TimmWrapperConfig(
        architecture="test_resnet", id2label=dict(enumerate(CLASSES))
    )
    model = transformers.TimmWrapperForImageClassification(config).eval()
    model.save_pretrained("folder")
    found = load_classifier("folder")
    steps = timm.data.create_transform(**timm.data.resolve_model_data_config(model.timm_model))
    assert found.spec.classes == CLASSES
    torch.testing.assert_close(our_logits(found), model(steps(SINGLE_IMAGE)[None]).logits)


@pytest.mark.filterwarnings("error::protomask.ProtomaskWarning")
@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("PoolFormer", dict(depths=[1] * 4, hidden_sizes=[8] * 4)),
        ("SwiftFormer", dict(depths=[1] * 4, embed_dims=[8] * 4)),
        (
            "Data2VecVision",
            dict(hidden_size=24, num_hidden_layers=1, intermediate_size=8, image_size=32),
        ),
    ],
)
def test_a_folder_without_a_head_serves_as_a_backbone(name, sizes, world, cli):
    import transformers

    config = getattr(transformers, f"{name}Config")(**sizes)
    getattr(transformers, f"{name}Model")(config).save_pretrained("folder")
    transformers.ViTImageProcessor(size={"height": 32, "width": 32}).save_pretrained("folder")
    cli("train", "--config", "finetune", "--train", world.train, "--ckpt", "folder", "--out", "run")
    assert load_classifier("run/weights.ckpt").spec.classes == CLASSES


def test_a_name_that_the_hub_refuses_gets_advice(monkeypatch):
    import huggingface_hub

    def refuse(*arguments, **options):
        raise huggingface_hub.errors.GatedRepoError("401", response=MagicMock())

    monkeypatch.setattr(huggingface_hub, "snapshot_download", refuse)
    with pytest.raises(protomask.InputError, match=r"gated model, run `hf auth login`.*401"):
        load_classifier("hf:someone/model")


def test_a_classifier_with_layers_that_its_configuration_lacks_is_refused():
    import safetensors.torch

    transformers_folder()
    state = safetensors.torch.load_file("folder/model.safetensors")
    state |= {k.replace(".0.", ".1."): v.clone() for k, v in state.items() if ".0." in k}
    safetensors.torch.save_file(state, "folder/model.safetensors")
    with pytest.raises(protomask.InputError, match="would not use"):
        load_classifier("folder")
