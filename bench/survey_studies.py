"""Randomized response beside two published studies: `python -m bench.survey_studies`.

Both are in REVSTAT: Gupta, Aloraini, Qureshi and Khalil on variances, and Ahmed, Shabbir, Gupta
and Coolen on small-area totals. Our populations are simulated with the published moments.
"""

import numpy as np

from gpukit._text import table
from gpukit.survey import Scrambling, area_totals, scrambled_variance

# The mean of x and y, the variance of x and y, and their covariance.
POPULATIONS = {
    "I": (6.029, 4.007, 3.8862, 0.9450, 1.5284),
    "II": (6.021, 3.9836, 3.9467, 1.9998, 2.2382),
    "III": (5.962, 3.971, 4.1149, 0.9560, 1.2442),
}
# For (population, Var T, Var S), at n = 200 and 500: the published theoretical MSE of the basic
# estimator, and the efficiencies of the ratio and the generalised one.
VARIANCE_TABLES = {
    ("I", 0.5, 0.2): [(0.459, 110, 125), (0.200, 140, 211)],
    ("I", 0.5, 0.5): [(0.551, 112, 128), (0.202, 108, 120)],
    ("I", 0.5, 1.0): [(0.631, 110, 128), (0.271, 127, 138)],
    ("II", 0.2, 0.5): [(0.335, 109, 129), (0.130, 123, 141)],
    ("II", 0.5, 0.5): [(0.804, 112, 129), (0.286, 116, 157)],
    ("II", 1.0, 0.5): [(1.171, 115, 123), (0.557, 115, 147)],
    ("III", 0.2, 0.25): [(0.225, 115, 130), (0.092, 107, 148)],
    ("III", 0.5, 0.25): [(0.633, 115, 129), (0.247, 119, 132)],
    ("III", 1.0, 0.25): [(1.166, 107, 123), (0.515, 120, 142)],
}
# Three groups of 30 football players and students: ear-to-crown length x and jaw width y.
HEADS = [
    (14.7333, 13.0833, 0.8920, 1.0876, 0.5402),
    (13.4533, 10.0800, 0.5702, 1.1520, 0.0870),
    (13.6967, 10.9467, 0.3921, 1.4577, 0.0870),
]
# For the ranges of the uniform T and S: each group's published efficiency of the ratio model, by
# formula and by simulation, then of the linear model by simulation.
TOTAL_TABLES = {
    ((1, 1), (0, 0)): [(13853, 12994, 14383), (5134, 4856, 5352), (6771, 6372, 7077)],
    ((2, 3), (0, 1)): [(3740, 2624, 2797), (2579, 1991, 2128), (2930, 2204, 2355)],
    ((2, 3), (0, 5)): [(3404, 2369, 2524), (2318, 1758, 1876), (2643, 1967, 2096)],
    ((1, 4), (0, 1)): [(632, 435, 460), (594, 425, 447), (608, 433, 456)],
    ((1, 4), (0, 5)): [(624, 430, 455), (582, 417, 439), (598, 426, 449)],
}


def population(rng, moments, size):
    """Normal values of x and y with exactly these moments."""
    *means, xx, yy, xy = moments
    z = rng.normal(size=(2, size))
    z = np.linalg.solve(np.linalg.cholesky(np.cov(z)), z - z.mean(axis=1, keepdims=True))
    return np.linalg.cholesky([[xx, xy], [xy, yy]]) @ z + np.array(means)[:, None]


def samples(rng, size, n, series):
    return np.argpartition(rng.random((series, size)), n, axis=1)[:, :n]


def variances(series: int = 4000) -> str:
    rng, rows = np.random.default_rng(0), []
    for (name, of_t, of_s), published in VARIANCE_TABLES.items():
        moments = POPULATIONS[name]
        scrambling = Scrambling(multiplier_variance=of_t, offset_variance=of_s)
        for n, (their_mse, *their_gains) in zip((200, 500), published, strict=True):
            x, y = population(rng, moments, 1000)[:, samples(rng, 1000, n, series)]
            z = y * rng.normal(1, of_t**0.5, y.shape) + rng.normal(0, of_s**0.5, y.shape)
            fits = [scrambled_variance(z, scrambling=scrambling)] + [
                scrambled_variance(z, x, scrambling=scrambling, method=m, x_variance=moments[2])
                for m in ("ratio", "generalised")
            ]
            true = [np.mean((fit.variance - moments[3]) ** 2) for fit in fits]
            formula = [fit.mse.mean() for fit in fits]
            gains = [
                f"{100 * true[0] / mse:.0f} ({theirs})"
                for mse, theirs in zip(true[1:], their_gains, strict=True)
            ]
            agreement = " ".join(f"{a / b:.2f}" for a, b in zip(formula, true, strict=True))
            first = f"{true[0]:.3f} ({their_mse:.3f})"
            unified = f"{fits[2].unified.mean():.4f}"
            rows.append([f"{name}, {of_t}, {of_s}", n, first, *gains, unified, agreement])
    header = ["Population, Var T, Var S", "n", "basic MSE (paper)", "ratio, % (paper)"]
    return table([*header, "generalised, %", "its unified", "formula / simulated"], rows)


def totals(rng, x, y, areas, n, ranges, series):
    """Each model's estimates and their errors."""
    # Series share their labels, so each holds every unit, with NaN for those not drawn.
    (t_low, t_high), (s_low, s_high) = ranges
    z = np.full((series, len(y)), np.nan)
    drawn = samples(rng, len(y), n, series)
    scrambled = y[drawn] * rng.uniform(t_low, t_high, drawn.shape)
    np.put_along_axis(z, drawn, scrambled + rng.uniform(s_low, s_high, drawn.shape), axis=1)
    scrambling = Scrambling(
        multiplier_mean=(t_low + t_high) / 2,
        multiplier_variance=(t_high - t_low) ** 2 / 12,
        offset_mean=(s_low + s_high) / 2,
        offset_variance=(s_high - s_low) ** 2 / 12,
    )
    options = {"groups": areas, "population_size": len(y), "scrambling": scrambling}
    known = dict(enumerate(np.bincount(areas, x)))
    fits = [area_totals(z, **options)]
    fits += [area_totals(z, x, model=m, x_totals=known, **options) for m in ("ratio", "linear")]
    return fits, [fit.total - np.bincount(areas, y) for fit in fits]


def head_population(rng, size):
    x, y = np.hstack([population(rng, moments, size) for moments in HEADS])
    return x, y, np.repeat(np.arange(3), size)


def total_efficiency(series: int = 10_000) -> str:
    rng, rows = np.random.default_rng(0), []
    units = head_population(rng, 30)
    for ranges, published in TOTAL_TABLES.items():
        _, errors = totals(rng, *units, 30, ranges, series)
        plain, ratio, linear = (np.nanmean(error**2, axis=0) for error in errors)
        for k, (by_formula, simulated, of_linear) in enumerate(published):
            ours = [f"{100 * plain[k] / mse[k]:.0f}" for mse in (ratio, linear)]
            rows.append([str(ranges), k + 1, ours[0], simulated, by_formula, ours[1], of_linear])
    header = ["Ranges of T and S", "area", "ratio, %", "paper", "its formula"]
    return table([*header, "linear, %", "paper"], rows)


def total_errors(series: int = 3000) -> str:
    rng, rows = np.random.default_rng(0), []
    for size, n in ((30, 30), (500, 500)):
        units = head_population(rng, size)
        for ranges in (((1, 1), (0, 0)), ((1, 4), (0, 5))):
            cells = []
            for fit, error in zip(*totals(rng, *units, n, ranges, series), strict=True):
                ratio = np.nanmean(fit.mse, axis=0) / np.nanmean(error**2, axis=0)
                held = np.abs(error) < np.diff(fit.conf_int())[..., 0] / 2
                cells.append(f"{ratio.min():.2f}-{ratio.max():.2f} ({held.mean():.1%})")
            rows.append([f"n = {n} of {3 * size}, {ranges}", *cells])
    return table(["Formula / simulated MSE (coverage)", "homogeneous", "ratio", "linear"], rows)


if __name__ == "__main__":
    for study in (variances, total_efficiency, total_errors):
        print(study(), end="\n\n", flush=True)
