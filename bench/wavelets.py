"""Wavelets on Landsat scenes, beside peers: `python -m bench.wavelets`. Needs GPUKIT_DATA."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pywt
import rasterio
from scipy import ndimage, stats
from skimage.restoration import denoise_wavelet

from bench.timing import machine, race, ratio
from gpukit import calibrate
from gpukit._text import table
from gpukit.wavelets import change_by_scale, denoise, fuse

PAIRS = ("taizhou", "nanjing")


def read(pair: str, name: str) -> np.ndarray:
    with rasterio.open(Path(os.environ["GPUKIT_DATA"], "pairs", pair, f"{name}.tif")) as file:
        return file.read().astype(float)


def accuracy(pair: str) -> dict[str, float]:
    scene, subject, (truth,) = (read(pair, name) for name in ("reference", "subject", "truth"))
    noisy = scene + np.random.default_rng(0).normal(0, 5, scene.shape)
    coarse = scene.reshape(6, scene.shape[1] // 4, 4, -1, 4).mean(axis=(2, 4))
    sharp = scene[1:4].mean(axis=0)
    images = {
        "noise of 5 added": noisy,
        "scikit-image, its defaults": np.stack([denoise_wavelet(band) for band in noisy]),
        "denoise, shifts=1": denoise(noisy, shifts=1).image,
        "denoise": denoise(noisy).image,
        "4 times coarser, cubic spline": ndimage.zoom(
            coarse, (1, 4, 4), mode="reflect", grid_mode=True
        ),
        "fuse, gain=1": fuse(coarse, sharp, gain=1).image,
        "fuse": fuse(coarse, sharp).image,
    }
    found = {f"RMSE: {k}": np.mean((v - scene) ** 2) ** 0.5 for k, v in images.items()}
    later = calibrate(subject, scene).apply(subject)
    for method in ("difference", "separate"):
        score = np.nansum(change_by_scale(scene, later, method=method).score ** 2, axis=(0, 1))
        changed, same = score[truth == 2], score[truth == 1]
        found[f"AUC: {method}"] = stats.mannwhitneyu(changed, same)[0] / changed.size / same.size
    return found


def speed() -> str:
    scene, subject = (read("nanjing", name)[:2] for name in ("reference", "subject"))
    shrink = partial(denoise_wavelet, wavelet="sym4", wavelet_levels=4)
    contests = {
        "denoise, shifts=1 / scikit-image": (
            lambda: [shrink(band) for band in scene],
            partial(denoise, scene, shifts=1),
        ),
        "change_by_scale / pywt.mra2": (
            lambda: [pywt.mra2(band, "haar", 5) for band in subject - scene],
            partial(change_by_scale, scene, subject),
        ),
    }
    lines = []
    for name, (peer, ours) in contests.items():
        seconds = race({"peer": peer, "ours": ours}, rounds=3)
        lines.append([name, f"{np.median(seconds['ours']):.2f}", ratio(*seconds.values())])
    return table(["2 x 800 x 800; peers on 1 thread", "seconds", "times the peer"], lines)


if __name__ == "__main__":
    print(machine())
    results = [accuracy(pair) for pair in PAIRS]
    print(table(["", *PAIRS], ([k, *(f"{r[k]:.3f}" for r in results)] for k in results[0])))
    print(speed())
