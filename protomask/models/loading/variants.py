"""Use labelled images to choose among the architecture variants that fit the same weights."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_names
from protomask.errors import InputError, option
from protomask.models.backbones import OURS, ModelSpec
from protomask.models.loading.checkpoints import Classifier
from protomask.models.loading.recognition import same_weight_variants
from protomask.models.loading.state_dicts import build_loaded, own_arch_hint
from protomask.models.passes import logits_in, run_model, two_or_more

#: The best variant's loss must be lower than each other's by this many standard errors.
_CLEAR = 2.5


def variants_of(classifier: Classifier) -> dict[str, Classifier]:
    """Load the classifier's weights into every variant of its architecture that they fit.

    For example, the same ResNet-18 weights fit the network with and without max-pooling. The result
    maps a description, such as "a max-pool after its stem", to that variant's classifier. It is
    empty if the exact architecture is already known.
    """
    if not classifier.bare:
        return {}
    state, found = classifier.model.state_dict(), dict[str, Classifier]()
    for trait, spec in same_weight_variants(classifier.spec).items():
        model = build_loaded(spec, state, "The file") if found else classifier.model
        kind = f"{classifier.kind}, with {trait}"
        found[trait] = replace(classifier, model=model, spec=spec, kind=kind)
    return found


def pick_variant(classifier: Classifier, images: ImageSet, arch: str | None = None) -> Classifier:
    """Return the classifier, rebuilt as the architecture variant that it was trained as.

    The same weights can fit several variants, such as ResNet-18 with and without max-pooling. Each
    variant is run on the labelled `images`, and the one with clearly the lowest loss wins.

    If none clearly wins, an `InputError` is raised. The user can avoid that error by naming one of
    protomask's own architectures as `arch`, such as "resnet18". Its default variant is then used.
    """
    is_named = arch == classifier.spec.arch and arch in OURS
    variants = variants_of(classifier)
    if not variants:
        return classifier
    traits = list(variants)
    if images.labels is None and not is_named:
        raise InputError(
            f"These weights fit a network with {traits[0]}, and one with {traits[1]}. Give "
            f"labelled image files, which tell them apart, as {option('train')}. {own_arch_hint()}"
        )
    if images.labels is not None and len(images) > 1:
        pixels, labels = _sample(images, classifier.spec)
        losses = torch.stack([_losses(variant, pixels, labels) for variant in variants.values()])
        best = int(losses.mean(dim=1).argmin())
        gaps = torch.cat([losses[:best], losses[best + 1 :]]) - losses[best]
        if (gaps.mean(dim=1) > _CLEAR * gaps.std(dim=1) / len(labels) ** 0.5).all():
            winner = variants[traits[best]]
            return replace(winner, kind=f"{winner.kind}, as {len(labels)} labelled images show")
    if is_named:
        return variants[traits[0]]
    advice = own_arch_hint()
    if classifier.spec.arch in OURS:
        advice = (
            f"For the first, give {option('arch', classifier.spec.arch)}. For another: {advice}"
        )
    raise InputError(
        f"These weights fit a network with {traits[0]}, and one with {traits[1]}. The images do "
        f"not tell which was trained. {advice}"
    )


def _sample(images: ImageSet, spec: ModelSpec) -> tuple[Tensor, Tensor]:
    classes = spec.classes or class_names(images, spec.num_classes)
    count = 256 if spec.transform.shape[1] <= 64 else 64
    sample = align(images, classes).spread(count)
    return sample.load(spec.transform), torch.tensor(sample.labels)


def _losses(classifier: Classifier, images: Tensor, labels: Tensor) -> Tensor:
    parts = map(classifier.spec.transform.normalize, images.split(16))
    logits = torch.cat([logits_in(run_model(classifier.model, part)) for part in parts])
    losses = F.cross_entropy(two_or_more(logits), labels, reduction="none")
    return losses.log1p()  # The logarithm keeps any single image from dominating.
