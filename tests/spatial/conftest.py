import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def meuse(data):
    """Log zinc, the sites, and the root of the distance to the river."""
    table = pd.read_csv(data / "tables/meuse.csv")
    return np.log(table.zinc.to_numpy()), table[["x", "y"]].to_numpy(), table.dist.to_numpy() ** 0.5


@pytest.fixture
def field(rng):
    """Values, their 60 sites in the unit square, and 11 other points."""
    sites = rng.random((60, 2))
    values = np.sin(9 * sites[:, 0]) * np.cos(7 * sites[:, 1]) + rng.normal(0, 0.3, 60)
    return values, sites, rng.random((11, 2))
