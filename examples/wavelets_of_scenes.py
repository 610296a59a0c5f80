"""Denoise a simulated scene, sharpen a coarse copy of it, and split its change by scale."""

import numpy as np

import gpukit
from gpukit import wavelets

pair = gpukit.datasets.scene_pair(changed=0.05, cloud=0.03)
scene = pair.reference.astype(float)

denoised = wavelets.denoise(scene + np.random.default_rng(0).normal(0, 10, scene.shape))
print(f"Noise of 10 is left at {np.std(denoised.image - scene):.1f}")
denoised.plot(3).savefig("denoised.png")

coarse = scene.reshape(6, 64, 4, 64, 4).mean(axis=(2, 4))
fused = wavelets.fuse(coarse, scene[1:4].mean(axis=0))
blocks = coarse.repeat(4, axis=1).repeat(4, axis=2)
print(f"Error of {np.std(blocks - scene):.1f} coarse, and {np.std(fused.image - scene):.1f} fused")
fused.plot(3).savefig("fused.png")

later = gpukit.calibrate(pair.subject, pair.reference, mask=pair.cloud).apply(pair.subject)
change = wavelets.change_by_scale(scene, np.where(pair.cloud, np.nan, later))
change.plot(3).savefig("change.png")
