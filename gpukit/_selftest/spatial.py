"""Cases of variograms and local kriging."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cpu_fallback.kriging import Shape, distances, kriging_weights
from cpu_fallback.pairs import pair_sums
from gpukit._selftest import Case, Inputs
from gpukit.spatial._matern import matern_table


def cases(width: str) -> Iterator[Case]:
    for count, rows in ((1, 1), (16, 16), (17, 17), (150, 131)):
        yield Case(pair_sums, partial(lattice_fields, count=count, rows=rows), width)
    yield Case(pair_sums, partial(lattice_fields, count=70, rows=70, robust=True), width)
    yield Case(pair_sums, partial(lattice_fields, count=70, rows=33, cosine=0.9), width)
    for shape in Shape:
        yield Case(kriging_weights, partial(neighbourhoods, shape=shape.name, terms=3), width)
    for count, size, terms in ((0, 4, 1), (1, 1, 1), (9, 2, 3), (129, 5, 0), (17, 32, 1)):
        yield Case(
            kriging_weights, partial(neighbourhoods, count=count, size=size, terms=terms), width
        )


def lattice_fields(
    rng: np.random.Generator,
    width: str,
    *,
    count: int,
    rows: int,
    robust: bool = False,
    cosine: float = 0.0,
) -> Inputs:
    """Whole coordinates, so that rounding moves no pair over an edge, and some lie on one."""
    sites = rng.integers(0, (40, 8, 2), (count, 3))
    sites = sites[np.argsort(sites[:, 0], kind="stable")]
    values = np.where(rng.random((3, count)) < 0.1, np.nan, rng.normal(size=(3, count)))
    arrays = values, sites, np.array([-1, 2, 3.5, 5, 9, 12.5])
    options = {"rows": rows, "robust": robust, "east": 0.6, "north": 0.8, "cosine": cosine}
    return tuple(array.astype(width) for array in arrays), options


def neighbourhoods(
    rng: np.random.Generator,
    width: str,
    *,
    terms: int,
    shape: str = "SPHERICAL",
    count: int = 21,
    size: int = 9,
) -> Inputs:
    sites, points = (rng.random((rows, 3)) * (1, 1, 0.1) for rows in (60, count))
    design, point_design = (np.insert(xy, 0, 1, axis=1)[:, :terms] for xy in (sites, points))
    neighbours = np.argsort(distances(points, sites), axis=1)[:, :size]
    floats = sites, rng.uniform(0.1, 0.3, 60), design, points, point_design
    table = matern_table(1.3).astype(width)
    options = {"shape": Shape[shape], "reach": 0.3, "amplitude": 0.8, "sill": 0.8 * (terms == 0)}
    return (*(array.astype(width) for array in floats), neighbours, table), options
