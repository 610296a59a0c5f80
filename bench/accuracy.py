"""Calibration of real scenes, beside IR-MAD: `python -m bench.accuracy`. Needs GPUKIT_DATA."""

import numpy as np

from bench import scenes
from bench.irmad import irmad
from gpukit import calibrate
from gpukit._text import table

SEEDS = range(5)


def labelled_pixels() -> str:
    rows = []
    for name, cloud in (("taizhou", 0), ("taizhou", 0.6), ("nanjing", 0)):
        subject, reference = scenes.read_pair(name)
        subject = scenes.with_cloud(subject, cloud, np.random.default_rng(0))
        fits = [calibrate(subject, reference, method=m, replicates=0) for m in ("auto", "targets")]
        lines = [*((fit.offset, fit.gain) for fit in fits), irmad(subject, reference)]
        errors = (f"{scenes.error_on_unchanged(name, *line):.2f}" for line in lines)
        rows.append([f"{name}, {cloud:.0%} simulated cloud", *errors])
    return table(["RMS error on unchanged pixels, DN", "auto", "targets", "IR-MAD"], rows)


def planted_gains() -> str:
    rows = []
    for name in ("taizhou", "nanjing", "canty"):
        for changed, cloud in ((0.6, 0.2), (0, 0.6)):
            ground, errors = scenes.read_pair(name)[1], []
            for seed in SEEDS:
                *pair, gain = scenes.planted(ground, changed, cloud, np.random.default_rng(seed))
                errors.append(np.abs(calibrate(*pair, replicates=0).gain / gain - 1).max())
            baseline = np.abs(irmad(*pair)[1] / gain - 1).max()
            case = f"{name}, {changed:.0%} changed, {cloud:.0%} cloud"
            rows.append([case, f"{max(errors):.2%}", f"{baseline:.2%}"])
    return table(["Largest error in a planted gain", "auto, worst of 5", "IR-MAD, one"], rows)


def scenarios() -> str:
    subject, reference = scenes.read_pair("taizhou")
    images = [
        calibrate(s, reference, replicates=0).apply(s) for s in (subject, scenes.rescaled(subject))
    ]
    found = []
    for seed in SEEDS:
        noisy, planted = scenes.with_rare_targets(reference, np.random.default_rng(seed))
        fit = calibrate(noisy, reference, method="targets", replicates=0)
        found.append(f"{fit.targets[planted].sum()} of {fit.targets.sum()}")
    return (
        f"Rescaling and rounding the subject moves the calibrated image by "
        f"{np.sqrt(np.mean((images[0] - images[1]) ** 2)):.2f} DN\n"
        f"Targets that are among the 250 planted ones: {', '.join(found)}\n"
        f"p015r032: {calibrate(*scenes.read_pair('p015r032')).status.name}"
    )


if __name__ == "__main__":
    for study in (labelled_pixels, planted_gains, scenarios):
        print(study(), end="\n\n", flush=True)
