"""Each detector again, straight from its formula: numpy, float64, one image at a time."""

import math

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import entropy


class Reference:
    def __init__(self, head, train, labels):
        self.W, self.b = head.weight.double().numpy(), head.bias.double().numpy()
        self.train, self.labels = train, labels.numpy()
        self.H = train.pooled.double().numpy()
        self.mu = self.H.mean(axis=0)
        self.v = np.stack([self.H[self.labels == c].mean(axis=0) for c in range(len(self.W))])

    def scores(self, name, features, **settings):
        scores = []
        for row, h in enumerate(features.pooled.double().numpy()):
            self.peaks = features.peaks[row].double().numpy()
            scores.append(getattr(self, name)(h, **settings))
        return np.array(scores)

    def f(self, h):
        return self.W @ h + self.b

    def msp(self, h):
        return softmax(self.f(h)).max()

    def mcm(self, h, temperature):
        return softmax([cosine(h, row) / temperature for row in self.W]).max()

    def energy(self, h):
        return logsumexp(self.f(h))

    def react(self, h, clip):
        return self.energy(np.minimum(h, clip))

    def himplos(self, h, p, clip, smoothing=True, score="energy"):
        c, L = self.f(h).argmax(), len(h)
        mask = np.zeros(L)
        mask[np.argsort(-self.W[c])[: L - math.ceil(p * (L - 1) / 100)]] = 1
        z = self.f(np.minimum(mask * h, clip)) * (cosine(h, self.v[c]) if smoothing else 1)
        return logsumexp(z) if score == "energy" else softmax(z).max()

    def bats(self, h, width):
        sigma = self.H.std(axis=0)
        return self.energy(np.clip(h, self.mu - width * sigma, self.mu + width * sigma))

    def dice(self, h, p):
        contribution = self.W * self.mu
        return logsumexp(self.W * (contribution > np.percentile(contribution, p)) @ h + self.b)

    def dice_react(self, h, p, clip):
        return self.dice(np.minimum(h, clip), p)

    def line(self, h, pa, pw, clip, smoothing=False):
        g = np.minimum(h, clip)
        c = self.f(g).argmax()
        s = self.v[c] * self.W[c]
        contribution = np.abs(s) * self.W
        weight = self.W * (contribution > np.percentile(contribution, pw))
        z = weight @ (g * (s > np.percentile(s, pa))) + self.b
        return logsumexp(z * (cosine(h, self.v[self.f(h).argmax()]) if smoothing else 1))

    def mahalanobis(self, h):
        return -min(class_distances(h, self.H, self.labels))

    def mahalanobis_pp(self, h):
        return -min(class_distances(unit(h), unit(self.H), self.labels))

    def rmds(self, h):
        return self.mahalanobis(h) + class_distances(h, self.H, 0 * self.labels)[0]

    def max_logit(self, h):
        return self.f(h).max()

    def gen(self, h, m):
        q = np.sort(softmax(self.f(h)))[-m:]
        return -((q * (1 - q)) ** 0.1).sum()

    def ash(self, h, p):
        largest = np.sort(h)[round(len(h) * p / 100) :]
        return self.energy(h * (h >= largest[0]) * np.exp(h.sum() / largest.sum()))

    def scale(self, h, p):
        return self.energy(h * np.exp(h.sum() / np.sort(h)[round(len(h) * p / 100) :].sum()))

    def knn(self, h, k):
        return -np.sort(np.linalg.norm(unit(self.H) - unit(h), axis=1))[k - 1]

    def vim(self, h):
        o = -np.linalg.pinv(self.W) @ self.b
        top = np.linalg.svd(self.H - o, full_matrices=False)[2][: len(h) // 2]

        def residual(x):
            return np.linalg.norm((x - o) - (x - o) @ top.T @ top, axis=-1)

        alpha = (self.H @ self.W.T + self.b).max(axis=1).mean() / residual(self.H).mean()
        return self.energy(h) - alpha * residual(h)

    def fdbd(self, h):
        f = self.f(h)
        c = f.argmax()
        others = [j for j in range(len(f)) if j != c]
        total = sum((f[c] - f[j]) / np.linalg.norm(self.W[c] - self.W[j]) for j in others)
        return total / np.linalg.norm(h - self.mu)

    def nnguide(self, h, k):
        guides = [cosine(h, row) * self.energy(row) for row in self.H]
        return np.mean(sorted(guides)[-k:]) * self.energy(h)

    def nci(self, h, alpha):
        return unit(h - self.mu) @ self.W[self.f(h).argmax()] + alpha * np.abs(h).sum()

    def she(self, h):
        c, predicted = self.f(h).argmax(), (self.H @ self.W.T + self.b).argmax(axis=1)
        return h @ self.H[(self.labels == c) & (predicted == c)].mean(axis=0)

    def vra(self, h, lower, upper):
        return self.energy(np.clip(h, *np.percentile(self.H, [lower, upper], axis=0)))

    def gradnorm(self, h, temperature):
        slopes = (softmax(self.f(h) / temperature) - 1 / len(self.W)) / temperature
        return np.abs(np.outer(slopes, h)).sum()

    def kl_matching(self, h):
        q = softmax(self.H @ self.W.T + self.b, axis=1)
        typical = [q[q.argmax(axis=1) == c].mean(axis=0) for c in set(q.argmax(axis=1))]
        return -min(entropy(softmax(self.f(h)), each) for each in typical)

    def catalyst(self, h, cap, clip):
        return np.minimum(self.peaks, cap).mean() * self.react(h, clip)


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def cosine(a, b):
    return unit(a) @ unit(b)


def class_distances(x, rows, labels):
    means = np.stack([rows[labels == c].mean(axis=0) for c in range(labels.max() + 1)])
    centred = rows - means[labels]
    precision = np.linalg.pinv(centred.T @ centred / len(rows), rcond=1e-12)
    return [(x - mean) @ precision @ (x - mean) for mean in means]
