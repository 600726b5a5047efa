"""Labels and pixels mean what the model's training meant by them, or the user is told."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torchvision.transforms import ToTensor

import protomask
from protomask import ProtomaskWarning
from protomask.data.labels import align, class_names
from protomask.data.preprocessing.transform import CIFAR
from protomask.data.sources import Sources
from protomask.detectors.scores import check_class_order
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import colour_images, read_csv, small_cnn, stripes, write_folder


def tensors(count, seed):
    images, labels = map(torch.from_numpy, colour_images(count, seed))
    return images.permute(0, 3, 1, 2), labels


@pytest.mark.parametrize("classes", [{"c": 2, "a": 0, "b": 1}, {2: "c", 0: "a", "1": "b"}])
def test_classes_are_ordered_by_their_numbers(classes):
    guard = protomask.fit(small_cnn(), [tensors(9, 0)], transform=CIFAR, classes=classes)
    assert guard.classes == ("a", "b", "c")


NUMBERS = [str(number) for number in range(12)]


def evaluate_grey_levels(folder_names):
    """Evaluate a model whose output N stands for the Nth grey level, and has no class names."""
    levels = 20 * np.arange(12)
    images = np.broadcast_to(levels[:, None, None, None], (12, 8, 8, 3)).astype(np.uint8)
    folder = write_folder(Path("set"), images, range(12), folder_names)
    model = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(3, 12))
    centres = torch.tensor(levels / 255).float()  # the nearest level wins
    model[2].load_state_dict({"weight": centres[:, None].expand(12, 3), "bias": -1.5 * centres**2})
    plain = protomask.Transform(8, (0, 0, 0), (1, 1, 1))
    ood = {"odd": torch.rand(3, 3, 8, 8)}
    return protomask.evaluate(model, folder, folder, ood, detectors="msp", transform=plain)


@pytest.mark.parametrize("names", [NUMBERS, sorted(NUMBERS)])
def test_numbered_folders_take_the_order_that_predictions_bear_out(names, recwarn):
    assert evaluate_grey_levels(names).accuracy == 1
    assert not any("order" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize(
    "order",
    [(0, 1, 5, 6, 7, 8, 9, 10, 11, 2, 3, 4), (0, 1, 2, 6, 7, 8, 9, 10, 11, 5, 3, 4)],
    ids=["a tie", "a lead of one image"],
)
def test_numbered_folders_whose_order_predictions_do_not_show_are_refused(order):
    with pytest.raises(protomask.InputError, match=r"predictions do not tell.*classes="):
        evaluate_grey_levels(list(map(str, order)))


def test_labels_from_one_keep_their_numbers_as_names(cli):
    images, labels = tensors(12, 0)
    images, labels = images[labels.argsort()], labels.sort().values
    expected = protomask.fit(small_cnn(), [(images, labels)], transform=CIFAR).score(images)
    np.savez("set.npz", images=images, labels=labels + 1)
    for names in (None, ("a", "b", "c")):
        with pytest.warns(ProtomaskWarning, match="from 1 to 3: read as 0 to 2"):
            guard = protomask.fit(small_cnn(), "set.npz", transform=CIFAR, classes=names)
        assert guard.classes == (names or ("1", "2", "3"))
        torch.testing.assert_close(guard.score(images), expected, rtol=1e-5, atol=0)
    flags = ["--arch", "densenet", "--depth", 10, "--epochs", 1, "--out", "run"]
    cli("train", "--train", "set.npz", *flags)
    assert load_classifier("run/weights.ckpt").spec.classes == ("1", "2", "3")


def test_a_loaders_labels_from_one_are_read_from_zero_aloud():
    images, labels = tensors(12, 0)
    images, labels = images[labels.argsort()], labels.sort().values
    expected = protomask.fit(small_cnn(), [(images, labels)], transform=CIFAR).score(images)
    batches = list(zip(images.split(4), (labels + 1).split(4), strict=True))
    with pytest.warns(ProtomaskWarning, match="from 1 to 3: read as 0 to 2"):
        guard = protomask.fit(small_cnn(), batches, transform=CIFAR)
    torch.testing.assert_close(guard.score(images), expected, rtol=1e-5, atol=0)


def test_the_labels_are_the_same_whichever_detectors_run(world, cli):
    torch.save(torch.load(world.ckpt)["state_dict"], "bare.pt")
    images, labels = colour_images(12, 5)
    write_folder(Path("some"), images[labels > 0], labels[labels > 0])
    flags = [
        "--ckpt",
        "bare.pt",
        "--train",
        world.train,
        "--id",
        "some",
        "--ood",
        world.folder / "noise",
    ]
    for detector in ("energy", "himplos"):
        cli("evaluate", *flags, "--detectors", detector, "--out", "out")
        assert float(read_csv("out/results.csv")[0]["id_accuracy"]) > 85


def test_floats_that_are_not_normalised_are_told(recwarn):
    images, labels = tensors(30, 0)
    guard = protomask.fit(small_cnn(), [(images, labels)], transform=CIFAR)
    recwarn.clear()
    guard.score(CIFAR.normalize(images))
    guard.score(CIFAR.normalize(torch.full((1, 3, 32, 32), 160, dtype=torch.uint8)))
    assert not recwarn
    for raw in (images / 255, images.float()):
        with pytest.raises(protomask.InputError, match=r"not normalised"):
            guard.score(raw)


def test_the_fitted_files_are_recognised_as_floats():
    folder = write_folder(Path("set"), *colour_images(21, 0))
    guard = protomask.fit(small_cnn(), folder, transform=CIFAR)
    with pytest.raises(
        protomask.InputError, match=r"21 of the 21 calibration images were also used"
    ):
        guard.calibrate(CIFAR.normalize(tensors(21, 0)[0]))


def test_calibrating_on_the_wrong_images_is_refused(world, cli, refusal):
    flags = ["calibrate", *world.model[:4], "--out", "a.guard", "--id"]
    write_folder(Path("others"), *colour_images(60, 7), ["cat", "dog", "eel"])
    assert "classes that the model does not: cat" in refusal(*flags, "others")
    np.savez("stripes.npz", images=stripes(90, 0))
    assert "unlike the training images" in refusal(*flags, "stripes.npz")
    assert not Path("a.guard").exists()

    write_folder(Path("days"), colour_images(60, 7)[0], np.arange(60) % 2, ["day1", "day2"])
    np.savez("red.npz", images=colour_images(180, 8)[0][2::3])
    assert cli(*flags, "days").err == cli(*flags, "red.npz").err == ""


@pytest.mark.parametrize("names", [("z", "green", "red"), ("blue", "red", "green")])
def test_folders_that_sort_otherwise_than_the_outputs_are_refused(names, world):
    model = load_classifier(world.ckpt).model
    folder = write_folder(Path("set"), *colour_images(45, 0), names)
    with pytest.raises(protomask.InputError, match=r"another order.*classes="):
        protomask.fit(model, folder, transform=CIFAR)
    with pytest.raises(protomask.InputError, match="another order"):
        protomask.evaluate(
            model, None, folder, {"a": stripes(5, 0)}, detectors="msp", transform=CIFAR
        )
    assert protomask.fit(model, folder, transform=CIFAR, classes=names).classes == names


def test_raw_floats_are_refused_without_a_transform_and_in_predict():
    images, labels = tensors(60, 0)
    guard = protomask.fit(small_cnn(), [(CIFAR.normalize(images), labels)])
    guard.calibrate(CIFAR.normalize(tensors(60, 1)[0]))
    for raw in (images / 255, images.float()):
        for call in (guard, lambda batch: list(guard.predict(batch))):
            with pytest.raises(protomask.InputError, match="not normalised"):
                call(raw)
    assert len(guard(torch.zeros(2, 3, 32, 32)).score) == 2


def test_a_spreadsheets_quotes_are_no_part_of_a_class_name():
    Path("classes.csv").write_text('"shark, white"\n"12"" disc"\nray\n')
    guard = protomask.fit(small_cnn(), [tensors(9, 0)], transform=CIFAR, classes="classes.csv")
    assert guard.classes == ("shark, white", '12" disc', "ray")


def opened_with_classes(names):
    images, labels = colour_images(len(names), 0)
    return Sources().open(str(write_folder(Path("set"), images, labels, names)))


def test_some_of_imagenets_folders_get_their_own_outputs():
    images = opened_with_classes(["n01440764", "n02123045", "n15075141"])
    words = [f"word {number}" for number in range(1000)]
    assert align(images, words).labels.tolist() == [0, 281, 999]


def test_a_missing_numbered_folder_shifts_no_label():
    images = opened_with_classes(["0", "2", "4"])
    assert align(images, class_names(images, 5)).labels.tolist() == [0, 2, 4]


def test_a_missing_named_folder_is_refused():
    with pytest.raises(protomask.InputError, match=r"The model has 5 classes, but .* has 3"):
        class_names(opened_with_classes(["a", "b", "c"]), 5)


@pytest.mark.parametrize("form", [list, iter])
def test_a_transform_that_does_not_resize_takes_the_first_pictures_size(form):
    images, labels = colour_images(9, 0)
    pictures = [Image.fromarray(image[:20]) for image in images]
    source = form(list(zip(pictures, labels.tolist(), strict=True)))
    guard = protomask.fit(small_cnn(), source, "max_logit", transform=ToTensor())
    expected = small_cnn()(torch.stack([ToTensor()(picture) for picture in pictures]))
    torch.testing.assert_close(guard.score(pictures).float(), expected.amax(dim=1))


def test_mistakes_among_many_small_classes_are_not_taken_for_another_order():
    random = np.random.default_rng(0)
    labels = torch.arange(1000)
    predicted = labels.where(torch.tensor(random.random(1000) > 0.25), labels.roll(1))
    check_class_order(labels, predicted, None)
    with pytest.raises(protomask.InputError, match="another order"):
        check_class_order(labels, predicted.roll(7), None)
