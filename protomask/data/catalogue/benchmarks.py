"""The datasets that make up each published OOD benchmark."""

from dataclasses import dataclass, field

from protomask.errors import unknown


@dataclass(frozen=True)
class Benchmark:
    """The names or paths of the datasets in one OOD benchmark.

    `id` is the in-distribution test set. `ood` is a dict of the far-OOD test sets, and `near_ood`
    is a dict of the near-OOD test sets. Metrics are averaged separately over each dict.
    """

    train: str
    id: str
    ood: dict[str, str]
    near_ood: dict[str, str] = field(default_factory=dict)
    #: The validation sets on which detectors' hyperparameters are tuned, if there are any.
    val_id: str | None = None
    val_ood: str | None = None
    #: Whether OpenOOD's protocol applies. Its FPR95 takes OOD as the positive class, and its
    #: settings are chosen by AUROC.
    follows_openood: bool = False


def _paper(dataset: str, ood: str) -> Benchmark:
    """Return the HIMPLoS paper's benchmark for the in-distribution dataset `dataset`.

    `ood` holds the names of the OOD datasets, separated by spaces, as in "svhn textures".
    """
    known = f"{dataset}:val" if dataset == "imagenet" else f"{dataset}:test"
    # The OOD datasets are written as `svhn:test`, because a bare `svhn` could mean a local folder.
    return Benchmark(f"{dataset}:train", known, {name: f"{name}:test" for name in ood.split()})


def _openood(dataset: str, far: str, near: str) -> Benchmark:
    folder = f"benchmark_imglist/{dataset}"
    far_sets = {name: f"{folder}/test_{name}.txt" for name in far.split()}
    near_sets = {name: f"{folder}/test_{name}.txt" for name in near.split()}
    validation_outliers = "tin" if dataset.startswith("cifar") else "openimage_o"
    return Benchmark(
        train=f"{folder}/train_{dataset}.txt",
        id=f"{folder}/test_{dataset}.txt",
        ood=far_sets,
        near_ood=near_sets,
        val_id=f"{folder}/val_{dataset}.txt",
        val_ood=f"{folder}/val_{validation_outliers}.txt",
        follows_openood=True,
    )


_CIFAR_OOD = "svhn lsun_crop lsun_resize isun textures places365"
BENCHMARKS = {
    "cifar10": _paper("cifar10", _CIFAR_OOD),
    "cifar100": _paper("cifar100", _CIFAR_OOD),
    "imagenet": _paper("imagenet", "inaturalist sun places textures"),
    "openood_cifar10": _openood("cifar10", "mnist svhn texture places365", "cifar100 tin"),
    "openood_cifar100": _openood("cifar100", "mnist svhn texture places365", "cifar10 tin"),
    "openood_imagenet200": _openood(
        "imagenet200", "inaturalist textures openimage_o", "ssb_hard ninco"
    ),
    "openood_imagenet": _openood("imagenet", "inaturalist textures openimage_o", "ssb_hard ninco"),
}


def benchmark(name: str | None, dataset: str | None = None) -> Benchmark | None:
    """Return the benchmark called `name`.

    Without a name, return the standard benchmark for models trained on `dataset`, or None if there
    is no such benchmark.
    """
    if not name:
        return BENCHMARKS.get(dataset or "")
    if name not in BENCHMARKS:
        raise unknown("benchmark", name, BENCHMARKS)
    return BENCHMARKS[name]
