"""Wavelets for images: denoising, change by scale, and fusion. PyWavelets does the transforms."""

from gpukit.wavelets._change import ScaleChange, change_by_scale
from gpukit.wavelets._denoise import Denoised, denoise
from gpukit.wavelets._fuse import Fusion, fuse

__all__ = ["Denoised", "Fusion", "ScaleChange", "change_by_scale", "denoise", "fuse"]
