"""The detectors, one file a method. Every score is higher for in-distribution input.

In the formulas, h is the input of the last linear layer, f = W h + b the logits, c their argmax,
E logsumexp, v_c the mean h of the training images labelled c, and mu the mean of all.
"""

import importlib

#: The rows of the paper's tables, in its order.
PAPER = (
    "msp",
    "odin",
    "mahalanobis",
    "energy",
    "bats",
    "dice",
    "react",
    "dice_react",
    "line",
    "himplos",
)
LATER = (
    "max_logit",
    "gen",
    "ash",
    "scale",
    "knn",
    "mahalanobis_pp",
    "rmds",
    "vim",
    "fdbd",
    "catalyst",
    "nnguide",
    "nci",
    "she",
    "vra",
    "gradnorm",
    "kl_matching",
    "mcm",
    "rankfeat",
    "fusion",
    "consensus",
    "novelty",
)

for _name in (*PAPER, *LATER, "patches"):
    importlib.import_module(f"{__name__}.methods.{_name.removesuffix('_react')}")
