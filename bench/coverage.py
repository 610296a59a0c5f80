"""How often 95% intervals hold the truth, in simulation: `python -m bench.coverage`."""

import numpy as np

from gpukit import calibrate, datasets
from gpukit._text import table
from gpukit.regression import fit_m


def regression(series: int = 20_000) -> str:
    rng, rows = np.random.default_rng(0), []
    errors = {
        "normal": rng.normal,
        "t(3)": lambda size: rng.standard_t(3, size),
        "10% outliers": lambda size: (
            rng.normal(size=size) * np.where(rng.random(size) < 0.1, 10, 1)
        ),
    }
    for length, terms in ((8, 2), (12, 2), (20, 4), (40, 2), (120, 4)):
        x, cells = rng.normal(size=(length, terms - 1)), []
        for draw in errors.values():
            shares = []
            for loss in ("huber", "bisquare"):
                fit = fit_m(draw(size=(series, length)), x, loss=loss)
                low, high = fit.conf_int()[np.isfinite(fit.se[:, 1]), 1].T
                shares.append(f"{100 * np.mean((low < 0) & (high > 0)):.1f}")
            cells.append(" / ".join(shares))
        rows.append([f"{length} x {terms}", *cells])
    return table(["Slope, % (Huber / bisquare)", *errors], rows)


def calibration() -> str:
    rows = []
    for method, noise_range, pairs in (
        ("auto", 0, 100),
        ("auto", 2, 100),
        ("targets", 0, 30),
        ("targets", 2, 30),
    ):
        covered, z = [], []
        for seed in range(pairs):
            pair = datasets.scene_pair(
                shape=(200, 200), noise=2, noise_range=noise_range, seed=seed
            )
            fit = calibrate(pair.subject, pair.reference, method=method, replicates=100)
            bounds, truth = fit.conf_int(), np.column_stack([pair.offset, pair.gain])
            covered.append((bounds[..., 0] < truth) & (truth < bounds[..., 1]))
            z.append((fit.gain - pair.gain) / fit.gain_se)
        offset, gain = np.mean(covered, axis=(0, 1))
        noise = f"smoothed over {noise_range} pixels" if noise_range else "independent"
        rows.append(
            [
                f"{method}, {noise}",
                pairs,
                f"{gain:.1%}",
                f"{offset:.1%}",
                f"{np.mean(z):+.2f}",
            ]
        )
    return table(["Calibration: method, noise", "pairs", "gain", "offset", "gain bias / se"], rows)


if __name__ == "__main__":
    for study in (regression, calibration):
        print(study(), end="\n\n", flush=True)
