import numpy as np
import pytest
import timm
import torch
import torchvision
from PIL import Image
from torchvision import transforms as v1
from torchvision.transforms import v2

import protomask
from protomask.data.preprocessing.pipelines import as_transform
from protomask.models.loading.published import timm_transform
from tests.helpers import colour_images, small_cnn, write_folder

SHAPES = [(32, 32), (333, 500), (501, 257), (20, 47)]
NORMAL = v1.Normalize((0.4, 0.5, 0.6), (0.2, 0.3, 0.4))
PIPELINES = {
    "crop": v1.Compose([v1.Resize(40), v1.CenterCrop(32), v1.ToTensor(), NORMAL]),
    "oblong": v1.Compose([v1.Resize((24, 40), v1.InterpolationMode.BICUBIC), v1.ToTensor()]),
    "oblong crop": v1.Compose([v1.Resize(30), v1.CenterCrop((24, 40)), v1.ToTensor()]),
    "stretch, crop": v1.Compose([v1.Resize((41, 50)), v1.CenterCrop(32), v1.ToTensor()]),
    "grey": v1.Compose(
        [v1.Grayscale(), v1.Resize((28, 28)), v1.ToTensor(), v1.Normalize(0.1, 0.3)]
    ),
    "lambda": v1.Compose([lambda image: image.convert("RGB"), v1.Resize((8, 8)), v1.ToTensor()]),
    "v2": v2.Compose([v2.Resize((9, 9)), v2.ToImage(), v2.ToDtype(torch.float32, scale=True)]),
    "preset": torchvision.models.ResNet50_Weights.IMAGENET1K_V2.transforms(),
}


def assert_same_pixels(ours, theirs):
    for shape in SHAPES:
        pixels = np.random.default_rng(0).integers(0, 256, (*shape, 3), dtype=np.uint8)
        image = Image.fromarray(pixels)
        found, expected = ours.normalize(ours.resize(image)), theirs(image)
        torch.testing.assert_close(found, torch.as_tensor(expected), rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", PIPELINES)
def test_a_compose_gives_its_own_pixels(name):
    assert_same_pixels(as_transform(PIPELINES[name], None), PIPELINES[name])


@pytest.mark.parametrize("size", [(3, 64, 64), (3, 48, 80)])
@pytest.mark.parametrize("mode", ["center", "squash", "border"])
def test_timms_crop_modes_give_its_pixels(mode, size):
    config = {"input_size": size, "crop_pct": 0.9, "crop_mode": mode, "interpolation": "bicubic"}
    assert_same_pixels(timm_transform(config), timm.data.create_transform(**config))


@pytest.mark.parametrize(
    ("steps", "message"),
    [([v1.RandomHorizontalFlip()], "random steps"), ([v1.Pad(3)], "Pad.*cannot be written")],
)
def test_what_cannot_be_followed_is_refused(steps, message):
    with pytest.raises(protomask.InputError, match=message):
        as_transform(v1.Compose([*steps, v1.Resize((32, 32)), v1.ToTensor()]), None)


@pytest.mark.parametrize("name", ["grey", "oblong", "no resize"])
def test_a_guard_takes_files_through_one(name, tmp_path):
    steps = PIPELINES.get(name, v1.Compose([v1.ToTensor(), NORMAL]))
    model, folder = small_cnn(), write_folder(tmp_path / "set", *colour_images(9, 0))
    if name == "grey":
        model[0] = torch.nn.Conv2d(1, 6, 3)
    protomask.fit(model, folder, "energy", transform=steps).save("a.guard")
    file = next(folder.rglob("*.png"))
    expected = model(steps(Image.open(file))[None]).logsumexp(dim=1).item()
    assert protomask.load("a.guard", model).score(file).item() == pytest.approx(expected, rel=1e-5)
