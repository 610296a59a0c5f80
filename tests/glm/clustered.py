"""Simulated clustered data that several tests share."""

import numpy as np


def visits(family, seed=0, clusters=60):
    """Up to 5 visits each, some missed, in order. Clusters are of two kinds."""
    rng = np.random.default_rng(seed)
    groups, time = np.repeat(np.arange(clusters), 5), np.tile(np.arange(1.0, 6), clusters)
    x = np.column_stack([rng.normal(size=groups.size), groups % 3 == 0])
    lag = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    noise = (rng.normal(size=(clusters, 5)) @ np.linalg.cholesky(0.45**lag).T).ravel()
    eta = 0.3 + x @ [0.5, -0.4]
    y = {
        "gaussian": eta + noise,
        "binomial": (eta + 1.6 * noise > 0) * 1.0,
        "poisson": rng.poisson(np.exp(eta + 0.5 * noise)) * 1.0,
        "gamma": np.exp(eta + 0.4 * noise),
    }[family]
    kept = (rng.random(groups.size) < 0.8) | (groups < 2)
    table = {"y": y, "x": x, "groups": groups, "time": time, "kind": groups % 2}
    return {name: values[kept] for name, values in table.items()}
