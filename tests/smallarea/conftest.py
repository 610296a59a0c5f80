from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def survey(rng):
    """A simulated sample from 10 areas, some with one row, and the means of 12."""
    area = np.repeat(np.arange(10), [1, 1, 2, 3, 3, 4, 5, 6, 8, 17])
    means = rng.normal(size=(12, 2))
    X = means[area] + rng.normal(size=(50, 2))
    y = 5 + X @ [2, 0] + rng.normal(size=10)[area] + rng.normal(size=50)
    frame = pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1], "area": area})
    table = pd.DataFrame({"area": range(12), "a": means[:, 0], "b": means[:, 1], "N": 40})
    return SimpleNamespace(y=y, X=X, area=area, means=means, frame=frame, table=table)


@pytest.fixture
def iowa(data):
    return pd.read_csv(data / "tables/bhf_segments.csv")
