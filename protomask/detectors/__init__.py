"""The OOD detectors. Each gives a score that is higher for in-distribution input.

Each method has its own file in `methods/`. The formulas there use these symbols:

- h is the feature vector that enters the model's last linear layer, which is called the head.
- f = W h + b are the logits, and c is the predicted class, argmax f.
- E is logsumexp, so E(f) is the energy score.
- v_c is the mean h of the training images with the label c, and mu is the mean h of all of them.
"""

import importlib

#: The detectors that the HIMPLoS paper compares, in the order of the rows of its tables.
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
