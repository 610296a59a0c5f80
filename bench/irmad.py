"""IR-MAD (Canty and Nielsen 2008), the usual automatic calibration, as the baseline."""

import numpy as np
from scipy import linalg, special


def irmad_statistic(
    subject: np.ndarray, reference: np.ndarray, *, max_iter: int = 50, tol: float = 1e-3
) -> np.ndarray:
    """Each pixel's chi-square statistic of change, flattened."""
    bands = len(subject)
    pixels = np.concatenate([subject, reference]).reshape(2 * bands, -1).astype(float)
    unchanged, last = np.ones(pixels.shape[1]), np.zeros(bands)
    for _ in range(max_iter):
        centred = pixels - (pixels @ unchanged / unchanged.sum())[:, None]
        cov = (centred * unchanged) @ centred.T / unchanged.sum()
        roots = [linalg.cholesky(c, lower=True) for c in (cov[:bands, :bands], cov[bands:, bands:])]
        first, second = map(linalg.inv, roots)
        left, correlations, right = linalg.svd(first @ cov[:bands, bands:] @ second.T)
        to_differences = np.hstack([left.T @ first, -right @ second])
        standard = to_differences / np.sqrt(2 * (1 - correlations))[:, None] @ centred
        statistic = np.einsum("ij,ij->j", standard, standard)
        unchanged = special.chdtrc(bands, statistic)
        if np.abs(correlations - last).max() < tol:
            break
        last = correlations
    return statistic


def irmad(subject: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets and gains, by orthogonal regression where the no-change probability is > 0.95."""
    bands = len(subject)
    unchanged = irmad_statistic(subject, reference) < special.chdtri(bands, 0.95)
    x, y = (scene.reshape(bands, -1)[:, unchanged].astype(float) for scene in (subject, reference))
    xy = ((x - x.mean(1, keepdims=True)) * y).mean(1)
    excess = y.var(1) - x.var(1)
    gain = (excess + np.hypot(excess, 2 * xy)) / (2 * xy)
    return y.mean(1) - gain * x.mean(1), gain
