from pathlib import Path

import pytest
import torch
from torch import nn

import protomask
from protomask import ProtomaskWarning
from protomask.data.outliers import made_outliers


class Edges(nn.Module):
    """Tells ramps by their direction. With `sharp`, edges and noise raise all its logits alike."""

    def __init__(self, sharp):
        super().__init__()
        self.fc = nn.Linear(3, 2, bias=False)
        self.fc.weight.data = torch.tensor([[1.0, -1, sharp], [-1, 1, sharp]])

    def forward(self, images):
        across, down = images.diff(dim=3), images.diff(dim=2)
        parts = [part.mean(dim=(1, 2, 3)) for part in (across, down, across.abs())]
        return self.fc(30 * torch.stack(parts, dim=1))


def ramps(count, seed):
    random, labels = torch.Generator().manual_seed(seed), torch.arange(count) % 2
    across = torch.linspace(0, 1, 32).expand(count, 3, 32, 32)
    images = torch.where(labels[:, None, None, None] == 0, across, across.mT)
    return [(images * (1 + torch.rand(count, 1, 1, 1, generator=random)), labels)]


def test_an_inverted_detector_is_refused_with_a_better_one():
    with pytest.raises(
        protomask.InputError, match=r"energy is inverted.*AUROC 0 .* does better"
    ) as seen:
        protomask.fit(Edges(1), ramps(40, 0), "energy")
    better = str(seen.value).partition(" does better")[0].split()[-1]
    guard, images = protomask.fit(Edges(1), ramps(40, 0), better), ramps(40, 1)[0][0]
    assert (
        protomask.ood_metrics(guard.score(images), guard.score(torch.rand_like(images))).auroc > 0.9
    )


@pytest.mark.filterwarnings("error")
def test_a_healthy_one_gets_no_warning():
    assert protomask.fit(Edges(0), ramps(40, 0), "energy").detector == "energy"


def test_evaluate_flags_a_detector_below_chance():
    sets = ramps(40, 0), ramps(40, 1), {"noise": torch.rand(20, 3, 32, 32)}
    with pytest.warns(
        ProtomaskWarning, match=r"energy is below chance on noise \(AUROC 0.0"
    ) as seen:
        results = protomask.evaluate(Edges(1), *sets, detectors=["energy", "msp"], out="out")
    assert len(seen) == 1 and "(AUROC under 50): Energy." in str(results)
    assert "below chance" in Path("out/report.html").read_text().split("<h2>")[1]


@pytest.mark.parametrize("shape", [(3, 32, 32), (1, 5, 21)])
def test_shuffled_patches_hold_each_images_own_pixels(shape):
    images = torch.randint(256, (4, *shape), dtype=torch.uint8)
    shuffled = made_outliers(images)["shuffled patches"]
    assert torch.equal(shuffled.flatten(2).sort().values, images.flatten(2).sort().values)
    assert (shuffled != images).float().mean() > 0.5
