"""The study that draws the HIMPLoS paper's plots of features, and its comparison of detectors."""

import numpy as np
import torch.nn.functional as F

from protomask.detectors.specs import TITLES, expand
from protomask.evaluation.metrics import ood_metrics
from protomask.evaluation.studies import plots as draw
from protomask.evaluation.studies.context import Context
from protomask.reports.metrics import metric_named

_TSNE_POINTS = 1500


def figures(context: Context) -> None:
    titles = {label: TITLES[label] for label in expand(["paper"])}
    if (outcome := context.compare(titles, keep_features=True)) is None:
        return
    scorer, results = outcome
    context.save_plot("comparison", draw.comparison(results))

    prototypes = scorer.statistics.class_means.float().cpu()
    cosines = {
        name: F.cosine_similarity(scored.pooled, prototypes[scored.predicted]).numpy()
        for name, scored in scorer.scored.items()
    }
    novel_cosines = {}
    for name in results.sets:
        fpr = getattr(ood_metrics(cosines["id"], cosines[name]), results.fpr_metric)
        figure = f"{metric_named(results.fpr_metric).title} {100 * fpr:.1f} %"
        novel_cosines[f"{results.title(name)}: {figure}"] = cosines[name]
    context.save_plot("cosine", draw.cosine_distributions(cosines["id"], novel_cosines))

    known, novel = scorer.scored["id"], scorer.scored[results.sets[0]]
    ood_name = results.title(results.sets[0])
    labels = (known.predicted if results.accuracy is None else known.labels).numpy()
    # The plot shows the class that is predicted most often for the first OOD dataset.
    classes = context.backbone.classes
    taken = novel.predicted.numpy()
    if len(candidates := taken[np.isin(taken, labels)]):
        label = int(np.bincount(candidates).argmax())
        plot = draw.weights_and_activations(
            scorer.detector_set.extractor.head.weight[label].cpu().numpy(),
            known.pooled.numpy()[labels == label],
            novel.pooled.numpy()[taken == label],
            classes[label] if classes else str(label),
            ood_name,
        )
        context.save_plot("weights", plot)

    random = np.random.default_rng(context.seed)
    # Only 20 classes are shown, so that each has its own colour.
    first_classes = np.flatnonzero(np.isin(labels, np.unique(labels)[:20]))
    shown = random.permutation(first_classes)[:_TSNE_POINTS]
    others = random.permutation(len(taken))[: _TSNE_POINTS // 3]
    points = known.pooled.numpy()[shown], labels[shown], novel.pooled.numpy()[others]
    context.save_plot("tsne", draw.tsne(*points, ood_name, context.seed))
