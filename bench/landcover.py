"""Land cover on simulated data: `python -m bench.landcover [speed|accuracy]`."""

import sys
from functools import partial

import numpy as np
from hmmlearn.base import BaseHMM
from scipy.special import expit

from bench.timing import machine, race, ratio
from gpukit import datasets, landcover
from gpukit._text import table
from gpukit.glm import fit_glm

MOVES = np.full((3, 3), 0.01) + 0.97 * np.eye(3)


class GivenLikelihoods(BaseHMM):
    def _compute_likelihood(self, X: np.ndarray) -> np.ndarray:
        return X


def speed() -> str:
    """hmmlearn's compiled forward-backward runs on one thread, a pixel at a time."""
    dates, side, few = 30, 400, 8
    given = np.random.default_rng(0).random((dates, 3, side, side))
    given /= given.sum(axis=1, keepdims=True)
    peer = GivenLikelihoods(3, implementation="scaling")
    peer.startprob_, peer.transmat_ = np.full(3, 1 / 3), MOVES
    rows = given[:, :, :few].transpose(2, 3, 0, 1).reshape(-1, 3)
    theirs = partial(peer.predict_proba, rows, [dates] * (few * side))
    ours = partial(landcover.smooth_classes, transition=MOVES, error=0)
    found = ours(given[:, :, :few], neighbour_weight=0).probability
    apart = np.abs(found.transpose(2, 3, 0, 1).reshape(-1, 3) - theirs()).max()

    jobs = {"hmmlearn, 1 thread": theirs}
    for weight, name in ((0, "chains alone"), (2, "with neighbours")):
        for width, engine in (("float64", "native"), ("float32", "native"), ("float64", "numpy")):
            job = partial(ours, given.astype(width), neighbour_weight=weight, engine=engine)
            jobs[f"{name}, {engine}, {width}"] = job
    each = {name: seconds / side**2 for name, seconds in race(jobs, rounds=3).items()}
    reference = each["hmmlearn, 1 thread"] = each["hmmlearn, 1 thread"] * side / few
    lines = [[k, f"{1e6 * np.median(v):.2f}", ratio(reference, v)] for k, v in each.items()]
    header = [f"{dates} dates x 3 classes", "µs a pixel", "times hmmlearn"]
    return f"{table(header, lines)}\nLargest difference from hmmlearn: {apart:.1g}"


def smoothing() -> str:
    """The woodland's errors persist near the bounds of a class; the others are independent."""
    errors = {"fitted to the bands": [], "independent errors": []}
    for seed in range(5):
        truth, rng = datasets.woodland_series(seed=seed), np.random.default_rng(seed)
        rows, columns = rng.integers(128, size=(2, 400))
        sites = truth.label[0, rows, columns], truth.images[0][:, rows, columns].T
        fit = landcover.fit_sequential_logit(*sites)
        signal = 1.5 * (truth.label[:, None] == np.arange(3)[:, None, None])
        noisy = np.exp(1.5 * rng.normal(signal)) + 0 * truth.images[:, :1]
        inputs = [
            (fit.predict_image(truth.images), fit.predict().mean(axis=0)),
            (noisy / noisy.sum(axis=1, keepdims=True), None),
        ]
        for found, (given, prior) in zip(errors.values(), inputs, strict=True):
            smooth = partial(landcover.smooth_classes, given, prior=prior)
            labels = [given.argmax(axis=1), smooth(neighbour_weight=0).label, smooth().label]
            seen = ~np.isnan(given[:, 0])
            found.append([np.mean((label != truth.label)[seen]) for label in labels])
    lines = [[k, *(f"{v:.1%}" for v in np.mean(found, axis=0))] for k, found in errors.items()]
    return table(["Wrong class", "given", "chains alone", "with neighbours"], lines)


def updating() -> str:
    rng, grid, apart = np.random.default_rng(0), (140, 140), np.array([2, 1.5, 1, 1])

    def sensed(member: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        image = rng.normal(size=(4, *grid)) + apart[:, None, None] * member
        odds = np.log(member.mean() / (1 - member.mean()))
        return image, expit(np.tensordot(apart, image, 1) - apart @ apart / 2 + odds)

    cases = {}
    for lost, cloud in ((0.2, 0), (0.4, 0), (0.2, 0.1)):
        base = rng.random(grid) < 0.5
        image, truth = sensed(base & (rng.random(grid) > lost))
        hidden = rng.random(grid) < cloud
        image[:, hidden], truth[hidden] = rng.normal(-15, 2, (4, hidden.sum())), np.nan
        cases[f"hard, {lost:.0%} lost, {cloud:.0%} cloud"] = (base, image, truth)
    image, truth = sensed(base & (rng.random(grid) > 0.2))
    cases["from an independent image, 20% lost"] = (sensed(base)[1], image, truth)
    lost = (truth < 0.3) & (rng.random(grid) < 0.2)
    cases["exact where unchanged"] = (np.where(lost, 0.95, truth), image, truth)

    lines = []
    for name, (base, image, truth) in cases.items():
        plain = fit_glm(base.ravel(), image.reshape(4, -1).T, family="binomial").predict()
        maps = [landcover.update_map(base, image, reweight=r).probability for r in (False, True)]
        errors = (np.nanmean((p - truth) ** 2) ** 0.5 for p in (plain.reshape(grid), *maps))
        lines.append([name, *(f"{error:.3f}" for error in errors)])
    return table(["RMSE of the probability; base map", "logistic", "trimmed", "reweighted"], lines)


def coverage(replicates: int = 4000) -> str:
    rng, lines = np.random.default_rng(0), []
    for sites in (50, 338):
        x, size = rng.uniform(-1, 1, (sites, 2)), (replicates, sites)
        first, second = (rng.random(size) < expit(x @ b) for b in ([2, -1], [1, 1]))
        mean = 0.45 + x @ [0.25, -0.15]
        cover = 90 * rng.beta(8 * mean, 8 * (1 - mean), size)
        mixed = np.where(
            rng.random(size) < expit(x @ [2, -1] - 1), rng.uniform(90, 100, size), cover
        )
        line = [40.5, 22.5, -13.5]
        fits = {
            "sequential logit": (
                landcover.fit_sequential_logit(np.where(first, 0, 2 - second), x),
                [0, 2, -1, 0, 1, 1],
            ),
            "weighted cover": (landcover.fit_cover(cover, x), line),
            "two stages": (
                landcover.fit_cover(mixed, x, method="two-stage"),
                [-1, 2, -1, *line, 95],
            ),
        }
        for name, (fit, truth) in fits.items():
            low, high = np.moveaxis(fit.conf_int(), -1, 0)
            shares = ((low < truth) & (truth < high)).mean(axis=0)
            lines.append([f"{name}, {sites} sites", f"{shares.min():.1%}", f"{shares.max():.1%}"])
    return table(["Coverage of 95% intervals", "worst term", "best"], lines)


if __name__ == "__main__":
    studies = {"speed": [speed], "accuracy": [smoothing, updating, coverage]}
    print(machine())
    for name in sys.argv[1:] or studies:
        for study in studies[name]:
            print(f"\n{study()}", flush=True)
