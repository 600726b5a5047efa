import argparse
import collections
import itertools
import os
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
import torch.nn.functional as F
import torchvision

from protomask import InputError, ProtomaskWarning
from protomask.data.preprocessing import transform
from protomask.models import backbones
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import lively

IMAGES = torch.randn(2, 3, 32, 32)
DENSENET = lively(backbones.build("densenet", 10, 16))
STATE = DENSENET.state_dict()
PATH = Path("model.pt")


def reloaded(content, *arguments, **options):
    torch.save(content, PATH, **options)
    return load_classifier(PATH, *arguments)


def prefixed(prefix, state=STATE):
    return {prefix + key: value for key, value in state.items()}


def test_the_backbones_are_the_papers():
    densenet, resnet = backbones.build("densenet", 10, 100), backbones.build("resnet18", 10)
    assert sum(parameter.numel() for parameter in densenet.parameters()) == 769_162
    assert sum(parameter.numel() for parameter in resnet.parameters()) == 11_173_962
    assert (densenet.fc.in_features, resnet.fc.in_features) == (342, 512)


@pytest.mark.parametrize(
    "content",
    [
        STATE,
        prefixed("module."),
        prefixed("_orig_mod."),
        {"state_dict": prefixed("net.module._orig_mod.") | {"loss.weight": torch.ones(3)}},
        {"model": STATE, "epoch": 3, "args": argparse.Namespace(lr=0.1)},
        {key: value for key, value in STATE.items() if "num_batches" not in key},
    ],
)
def test_wrapped_weights_load(content):
    assert torch.equal(reloaded(content).model(IMAGES), DENSENET(IMAGES))


def test_safetensors_and_cuda_storages_load(monkeypatch):
    safetensors.torch.save_file(prefixed("module."), PATH)
    assert torch.equal(load_classifier(PATH).model(IMAGES), DENSENET(IMAGES))
    monkeypatch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:0")
    found = reloaded(STATE, _use_new_zipfile_serialization=False)
    assert b"cuda:0" in PATH.read_bytes()
    assert torch.equal(found.model(IMAGES), DENSENET(IMAGES))


def test_dices_names_are_recognised():
    def theirs(key):
        key = key.removeprefix("features.").replace("stem", "conv1").replace("transition", "trans")
        key = re.sub(r"denselayer(\d+)", lambda match: f"layer.{int(match[1]) - 1}", key)
        return key.replace("norm.", "bn1.").replace("norm", "bn").replace("conv.", "conv1.")

    found = reloaded({"epoch": 100, "state_dict": {theirs(k): v for k, v in STATE.items()}})
    assert (found.kind, found.spec.depth) == ("DICE's DenseNet", 16)
    assert torch.equal(found.model(IMAGES), DENSENET(IMAGES))


@pytest.mark.parametrize(
    ("name", "expected"), [("downsample", transform.CIFAR), ("shortcut", transform.OPENOOD[100])]
)
def test_resnets_are_recognised_with_their_own_transform(name, expected):
    model = lively(backbones.build("resnet18", 100))
    found = reloaded({k.replace("downsample", name): v for k, v in model.state_dict().items()})
    assert (found.spec.transform, found.spec.dataset) == (expected, "cifar100")
    assert torch.equal(found.model(IMAGES), model(IMAGES))


@pytest.mark.parametrize(
    ("arch", "make"),
    [
        (None, lambda: torchvision.models.resnet18(num_classes=7)),
        ("resnet18", lambda: torchvision.models.resnet18(num_classes=7)),
        ("mobilenet_v2", lambda: torchvision.models.mobilenet_v2(num_classes=7)),
        ("timm:test_convnext", lambda: timm.create_model("test_convnext", num_classes=7)),
    ],
)
def test_library_models_load_by_architecture(arch, make):
    model = lively(make())
    found = reloaded(prefixed("module.", model.state_dict()), arch)
    assert found.spec.num_classes == 7
    assert torch.equal(found.model(IMAGES), model(IMAGES))


def test_published_weights_are_asked_for_by_their_fixed_name(monkeypatch):
    asked, state = [], torchvision.models.mobilenet_v2().state_dict()
    fetch = lambda url, **options: asked.append(url) or state  # noqa: E731
    monkeypatch.setattr(torchvision.models._api, "load_state_dict_from_url", fetch)
    found = load_classifier(None, "torchvision:mobilenet_v2", "IMAGENET1K_V1")
    assert asked == [torchvision.models.MobileNet_V2_Weights.IMAGENET1K_V1.url]
    assert found.spec.transform == transform.IMAGENET
    with pytest.raises(InputError, match="Unknown mobilenet_v2 weights 'DEFAULT'"):
        load_classifier(None, "torchvision:mobilenet_v2", "DEFAULT")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({k: v for k, v in STATE.items() if "transition2.conv" not in k}, "missing: features.tr"),
        (STATE | {"extra.weight": torch.ones(1)}, "unexpected: extra.weight"),
        (STATE | {"fc.weight": torch.ones(10, 3)}, "another shape: fc.weight"),
        (STATE | {"fc.bias": torch.full([10], torch.nan)}, "not finite: fc.bias"),
        (prefixed("student.") | prefixed("teacher."), "several models"),
        ({"a.weight": torch.ones(2, 2)}, r"does not know.*arch='FILE\.py:NAME"),
        ({"epoch": 1}, "no model weights"),
        ([1, 2], "not a state dict"),
        (DENSENET, "could run code"),
        ({"state_dict": STATE, "protomask": {"format_version": 99}}, "upgrade"),
    ],
)
def test_weights_that_do_not_fit_are_refused(content, message):
    with pytest.raises(InputError, match=message):
        reloaded(content)


def test_broken_files_say_which_kind_they_are():
    torch.save(STATE, PATH)
    for content, message in (
        (PATH.read_bytes()[:5000], "cut off"),
        (safetensors.torch.save(STATE)[:-99], "cut off"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "LFS pointer"),
        (b"<!DOCTYPE html><p>404", "HTML page"),
        (b"", "empty"),
        (b"hello there", "neither"),
    ):
        PATH.write_bytes(content)
        with pytest.raises(InputError, match=message):
            load_classifier(PATH)


def test_code_in_a_checkpoint_is_not_run():
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, ("made",)

    found = reloaded({"state_dict": STATE, "extra": MakesAFolder()})
    assert torch.equal(found.model(IMAGES), DENSENET(IMAGES))
    with pytest.raises(InputError, match="mkdir"):
        reloaded({"model": MakesAFolder()})
    assert not Path("made").exists()


def gives_the_densenet(found):
    return torch.equal(found.model(IMAGES), DENSENET(IMAGES))


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_groups_beside_the_weights_are_left_unbuilt(protocol, zipped):
    others = {"lr": np.float64(0.1), "root": Path("a"), "seen": {1}, "loss": torch.nn.MSELoss()}
    others |= {"counts": collections.defaultdict(list, a=[1]), "rows": np.eye(2)}
    content = {"hyper_parameters": others, "state_dict": STATE}
    options = {"pickle_protocol": protocol, "_use_new_zipfile_serialization": zipped}
    assert gives_the_densenet(reloaded(content, **options))


def test_a_plain_pickle_loads_and_torchscript_is_named():
    PATH.write_bytes(pickle.dumps(STATE))
    assert gives_the_densenet(load_classifier(PATH))
    with zipfile.ZipFile(PATH, "w") as archive:
        archive.writestr("model/constants.pkl", b"")
    with pytest.raises(InputError, match="TorchScript"):
        load_classifier(PATH)


@pytest.mark.filterwarnings("error")
def test_operation_counters_and_a_head_after_dropout_load():
    state = {key.replace("fc.", "fc.1."): value for key, value in STATE.items()}
    counters = {key: torch.zeros(1) for key in ("total_ops", "features.total_params")}
    assert gives_the_densenet(reloaded(state | counters))


def test_one_of_several_sets_of_weights_is_named_and_can_be_chosen():
    raw = STATE | {"fc.bias": STATE["fc.bias"] + 1}
    with pytest.warns(ProtomaskWarning, match="state_dict is used.*entry='state_dict_ema'"):
        found = reloaded({"epoch": 7, "state_dict": raw, "state_dict_ema": STATE})
    assert not gives_the_densenet(found)
    assert gives_the_densenet(load_classifier(PATH, entry="state_dict_ema"))
    both = prefixed("student.", raw) | prefixed("teacher.")
    assert gives_the_densenet(reloaded(both, None, None, "teacher"))


def test_no_tensor_is_dropped_unannounced():
    state = prefixed("backbone.", torchvision.models.resnet18().state_dict())
    with pytest.raises(InputError, match=r"recognised: classifier\.weight.*FILE\.py:NAME"):
        reloaded(state | {"classifier.weight": torch.ones(3, 1000)})
    with pytest.raises(InputError, match=r"beside the network that was recognised: temperature"):
        reloaded(prefixed("net.") | {"temperature": torch.ones(1)})


def test_a_wide_resnet_is_recognised_and_follows_its_definition():
    state = lively(backbones.build("wideresnet", 10, 16, {"width": 2})).state_dict()
    found = reloaded(prefixed("module.", state))
    assert str(found.spec).startswith("WideResNet-16-2, 10 classes")

    def activated(maps, name):
        parts = [state[f"{name}.{k}"] for k in ("running_mean", "running_var", "weight", "bias")]
        return F.batch_norm(maps, *parts).relu()

    maps = F.conv2d(IMAGES, state["conv1.weight"], padding=1)
    for group, block in itertools.product((1, 2, 3), (0, 1)):
        name, stride = f"block{group}.layer.{block}", 2 if group > 1 and not block else 1
        first = activated(maps, f"{name}.bn1")
        second = activated(
            F.conv2d(first, state[f"{name}.conv1.weight"], None, stride, 1), f"{name}.bn2"
        )
        kept = (
            maps if block else F.conv2d(first, state[f"{name}.convShortcut.weight"], None, stride)
        )
        maps = kept + F.conv2d(second, state[f"{name}.conv2.weight"], padding=1)
    expected = F.linear(
        activated(maps, "bn1").mean(dim=(2, 3)), state["fc.weight"], state["fc.bias"]
    )
    torch.testing.assert_close(found.model(IMAGES), expected)
    with pytest.raises(InputError, match=r"does not know.*arch='FILE\.py:NAME"):
        reloaded({key.replace("convShortcut", "skip"): value for key, value in state.items()})


def test_a_vit_at_another_size_takes_that_size(monkeypatch):
    def tiny(name, num_classes, image_size=224):
        return torchvision.models.VisionTransformer(
            image_size, 16, 1, 1, 8, 8, num_classes=num_classes
        )

    monkeypatch.setattr(torchvision.models, "get_model", tiny)
    found = reloaded(tiny("", 5, 384).state_dict(), "torchvision:vit_b_16")
    assert found.spec.transform.size == 384
    assert found.spec.transform.interpolation == "bicubic"
