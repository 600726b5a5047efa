"""pytorch-ood's scores are higher for OOD; docs/method_detectors.md has other differences."""

import numpy as np
import pytest
import torch
from pytorch_ood import detector as theirs
from torch import nn

from tests.helpers import fitted, random_features, random_head

HEAD = random_head()
TRAIN, LABELS = random_features(HEAD, 300, seed=1)
TEST, _ = random_features(HEAD, 30, seed=2)
W, B = HEAD.weight, HEAD.bias
LINEAR = nn.Linear(40, 5)
LINEAR.load_state_dict({"weight": W, "bias": B})
ON_MAPS = nn.Sequential(nn.Flatten(), LINEAR)

#: Our settings, their detector, and the constant factor between the two scores.
CASES = {
    "msp": ({}, theirs.MaxSoftmax(None), 1),
    "energy": ({}, theirs.EnergyBased(None), 1),
    "max_logit": ({}, theirs.MaxLogit(None), 1),
    "gen": ({"m": 4}, theirs.GEN(None, M=4), 4),
    "react": ({"clip": 1.0}, theirs.ReAct(None, ON_MAPS, threshold=1.0), 1),
    "ash": ({"p": 90}, theirs.ASH(None, ON_MAPS, percentile=0.9), 1),
    "scale": ({"p": 85}, theirs.SCALE(None, ON_MAPS, percentile=0.85), 1),
    "dice": ({"p": 70}, theirs.DICE(None, W, B, 0.7), 1),
    "knn": ({"k": 5}, theirs.KNN(None, k=5), 1),
    "vim": ({}, theirs.ViM(None, 20, W, B), 1),
    "fdbd": ({}, theirs.fDBD(None, LINEAR), 5 - 1),
    "mahalanobis": ({}, theirs.Mahalanobis(None), 2 * 300),
    "rmds": ({}, theirs.RMD(None), 300),
}


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_scores_agree(name):
    settings, peer, factor = CASES[name]
    if hasattr(peer, "predict_logits"):
        expected = peer.predict_logits(TEST.logits)
    elif hasattr(peer, "predict_feature_maps"):
        expected = peer.predict_feature_maps(TEST.pooled[:, :, None, None])
    else:
        peer.fit_features(TRAIN.pooled, LABELS)
        expected = peer.predict_features(TEST.pooled)
    scores = fitted(name, HEAD, TRAIN, LABELS, **settings)(TEST)
    np.testing.assert_allclose(scores, -factor * expected, rtol=2e-4, atol=2e-4)


def test_the_detectors_that_it_fits_or_differentiates_otherwise_agree():
    maps = TRAIN.pooled[:, :, None, None]
    with torch.no_grad():
        guide = theirs.NNGuide(None, LINEAR).fit_features(TRAIN.pooled, LABELS)
        she = theirs.SHE(None, LINEAR).fit_features(TRAIN.pooled, LABELS)
        nci = theirs.NCI(None, LINEAR).fit_features(TRAIN.pooled)
        vra = theirs.VRA(None, ON_MAPS).fit_feature_maps(maps, LABELS)
        expected = {
            "nnguide": guide.predict_features(TEST.pooled),
            "she": she.predict_features(TEST.pooled),
            "nci": nci.predict_features(TEST.pooled),
            "vra": vra.predict_feature_maps(TEST.pooled[:, :, None, None]),
            "kl_matching": theirs.KLMatching(None)
            .fit_logits(TRAIN.logits)
            .predict_logits(TEST.logits),
        }
    expected["gradnorm"] = theirs.GradNorm(LINEAR, lambda name: name == "weight")(TEST.pooled)
    for name, scores in expected.items():
        found = fitted(name, HEAD, TRAIN, LABELS)(TEST)
        np.testing.assert_allclose(found, -scores.detach(), rtol=2e-4, atol=2e-4, err_msg=name)
