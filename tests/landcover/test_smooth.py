import tracemalloc
from itertools import product

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, ndimage

from gpukit import Status
from gpukit._arrays import to_host
from gpukit.landcover import estimate_transition, smooth_classes

MOVES = np.array([[0.9, 0.07, 0.03], [0.02, 0.85, 0.13], [0.04, 0.01, 0.95]])
PRIOR = np.array([0.5, 0.2, 0.3])


def probabilities(rng, dates, grid, classes=3):
    values = np.moveaxis(rng.dirichlet(np.ones(classes), (dates, *grid)), -1, 1).copy()
    values[:, 0][rng.random((dates, *grid)) < 0.2] = np.nan
    return values


def by_enumeration(likelihood, steps):
    """Marginals and the chance of any change, summed over every path of one pixel."""
    dates, classes = likelihood.shape
    marginals, moved = np.zeros((dates, classes)), 0.0
    for path in product(range(classes), repeat=dates):
        weight = PRIOR[path[0]] * likelihood[range(dates), path].prod()
        weight *= np.prod([step[j, k] for step, j, k in zip(steps, path, path[1:], strict=False)])
        marginals[range(dates), path] += weight
        moved += weight * (len(set(path)) > 1)
    return marginals / marginals[0].sum(), moved / marginals[0].sum()


def likelihoods(given, error):
    return np.where(
        np.isnan(given).any(1, keepdims=True), 1, ((1 - error) * given + error / 3) / PRIOR
    )


def test_one_chain_equals_the_sum_over_all_paths(rng, engine):
    given, time = probabilities(rng, 5, (1, 3)), np.array([0, 1, 1, 3.5, 3.75])
    options = {"transition": MOVES, "prior": PRIOR, "error": 0.1, "neighbour_weight": 0}
    found = smooth_classes(given, time, engine=engine, **options)
    steps = [linalg.fractional_matrix_power(MOVES, gap).real for gap in np.diff(time)]
    for k in range(3):
        marginals, moved = by_enumeration(likelihoods(given[..., 0, k], 0.1), steps)
        np.testing.assert_allclose(found.probability[..., 0, k], marginals, atol=1e-9)
        assert found.change_probability[0, k] == pytest.approx(moved)
    np.testing.assert_array_equal(found.label, found.probability.argmax(axis=1))


def test_the_field_solves_the_mean_field_equations(rng, engine):
    given = probabilities(rng, 3, (3, 4))
    given[..., 1, 2] = np.nan
    options = {"transition": MOVES, "prior": PRIOR, "neighbour_weight": 1.5, "sweeps": 25}
    found = smooth_classes(given, engine=engine, **options)
    assert found.status[1, 2] == Status.TOO_FEW and (found.label[:, 1, 2] == -1).all()
    belief = np.nan_to_num(found.probability)
    support = ndimage.correlate(belief, np.ones((1, 1, 3, 3)), mode="constant") - belief
    for row, column in np.argwhere(found.count):
        own = likelihoods(given[..., row, column], 0.01) * np.exp(
            1.5 / 8 * support[..., row, column]
        )
        expected, _ = by_enumeration(own, [MOVES] * 2)
        np.testing.assert_allclose(belief[..., row, column], expected, atol=1e-7)


def test_time_and_then_neighbours_lower_the_error(rng):
    patches = ndimage.gaussian_filter(rng.normal(size=(2, 48, 48)), (0, 4, 4)) > 0
    truth = np.stack([patches[0] & ~(patches[1] & (t > 4)) for t in range(10)])
    given = 1 / (1 + np.exp(-(truth - 0.5 + rng.normal(size=truth.shape))))
    alone, joined = (smooth_classes(given, neighbour_weight=w).label for w in (0, 2))
    errors = [np.mean(label != truth) for label in (given > 0.5, alone, joined)]
    assert errors[1] < errors[0] / 2 and errors[2] < 0.75 * errors[1]


@settings(max_examples=10)
@given(st.integers(1, 30), st.integers(1, 45), st.integers(1, 2), st.integers(0, 99))
def test_tiles_chunks_and_the_order_of_dates_change_nothing(rows, columns, sweeps, seed):
    array, rng = pytest.importorskip("dask.array"), np.random.default_rng(seed)
    given, order = probabilities(rng, 4, (rows, columns)), rng.permutation(4)
    options = {"neighbour_weight": 6, "sweeps": sweeps}
    expected = smooth_classes(given, **options)._arrays()
    tiled = smooth_classes(given, memory="100kB", **options)._arrays()
    lazy = array.from_array(given[order], (4, 3, 11, 19))
    chunked = smooth_classes(lazy, order, **options).to_xarray().compute(scheduler="sync")
    for name, values in expected.items():
        np.testing.assert_array_equal(tiled[name], values)
        np.testing.assert_array_equal(chunked[name], values[order] if values.ndim > 2 else values)


def test_memory_stays_within_the_budget(rng):
    given = rng.random((20, 3, 200, 200), dtype=np.float32)
    tracemalloc.start()
    found = smooth_classes(given, memory="8MB", sweeps=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - sum(v.nbytes for v in found._arrays().values()) < 8e6


def test_one_class_stands_for_two(rng, engine):
    woody = rng.random((6, 5, 7), dtype=np.float32)
    found = smooth_classes(np.ma.masked_less(woody, 0.1), prior=0.3, engine=engine)
    woody[woody < 0.1] = np.nan
    both = smooth_classes(np.stack([1 - woody, woody], axis=1).astype(float), prior=[7, 3])
    assert found.probability.dtype == np.float32
    np.testing.assert_allclose(found.probability, both.probability[:, 1], atol=1e-5)


def test_certainty_against_an_impossible_move_stays_finite(engine):
    hard = np.repeat([False, True], 500).reshape(-1, 1, 1).astype(np.float32)
    found = smooth_classes(hard, transition=[[1, 0], [0.1, 0.9]], error=0, engine=engine)
    np.testing.assert_allclose(found.probability, hard, atol=1e-3)


@pytest.mark.parametrize("library", ["torch", "array_api_strict"])
def test_other_libraries(rng, library):
    xp, given = pytest.importorskip(library), probabilities(rng, 4, (5, 6))
    away = xp.asarray(given, **({} if library == "torch" else {"device": xp.Device("device1")}))
    for weight in (0, 2):
        found = smooth_classes(away, [3, 1, 2, 0], neighbour_weight=weight)
        assert found.label.device == away.device
        expected = smooth_classes(given, [3, 1, 2, 0], neighbour_weight=weight)
        np.testing.assert_allclose(to_host(found.probability), expected.probability)
    np.testing.assert_allclose(estimate_transition(away), estimate_transition(given))


def test_labels_dates_and_laziness(rng):
    dask, given = pytest.importorskip("dask"), probabilities(rng, 4, (5, 6))
    dates = np.array(["2000-01", "2000-07", "2003-01", "2004-01"], "datetime64[s]")
    coords = {"date": dates, "class": list("abc"), "y": np.arange(5.0), "x": np.arange(6.0)}
    cube = xr.DataArray(given, coords).transpose("y", "x", "class", "date").chunk(date=1)
    with dask.config.set(scheduler=lambda *a, **k: pytest.fail("computed")):
        found = cube.gpukit.smooth_classes(dim="date")
    assert found.label.dims == ("date", "y", "x") and found.probability["class"][1] == "b"
    years = (dates - dates[0]) / np.timedelta64(1, "D") / 365.25
    np.testing.assert_allclose(found.probability, smooth_classes(given, years).probability)
    np.testing.assert_allclose(
        estimate_transition(cube, dim="date"), estimate_transition(given, years), atol=1e-3
    )


def test_transitions_are_recovered_from_noisy_uneven_dates(rng, engine):
    time, grid = np.cumsum(rng.integers(1, 4, 8)), (50, 60)
    moves = np.array([[0.9, 0.1], [0.03, 0.97]])
    states = [rng.random(grid) < 0.5]
    for gap in np.diff(time):
        states.append(rng.random(grid) < np.linalg.matrix_power(moves, gap)[1 * states[-1], 1])
    given = 1 / (1 + np.exp(-2 * rng.normal(2 * np.array(states) - 1.0)))
    found = estimate_transition(given, time, error=0, max_pixels=2500, engine=engine)
    np.testing.assert_allclose(found, moves, atol=0.008)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"probability": np.ones((3, 3))}, "must be \\(time, class, y, x\\)"),
        ({"probability": np.full((3, 2, 2), 80)}, "between 0 and 1; got 80"),
        ({"probability": np.ones((3, 101, 2, 2))}, "2 to 100 classes"),
        ({"time": [1, 2]}, "time has 2 values"),
        ({"time": [1, np.nan, 3]}, "missing at position 1"),
        ({"transition": 0.9}, "transition must be in"),
        ({"transition": [[0.9, 0.2], [0.1, 0.8]]}, "rows sum to 1"),
        ({"transition": [[0.1, 0.9], [0.9, 0.1]], "time": [0, 0.5, 1]}, "shorter unit"),
        ({"prior": [1, 0]}, "positive shares"),
        ({"neighbour_weight": -1}, "neighbour_weight"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        smooth_classes(**{"probability": np.full((3, 2, 2), 0.5)} | change)


@pytest.mark.parametrize("dims", [("year", "class", "y", "x"), ("year", "y", "x", "kind")])
def test_dates_and_classes_are_told_apart(rng, dims):
    given = rng.dirichlet([1, 1, 1], (4, 5, 6)).transpose(0, 3, 1, 2)
    classes = ({"class", "kind"} & set(dims)).pop()
    stack = xr.DataArray(given, dims=("year", classes, "y", "x")).transpose(*dims)
    np.testing.assert_array_equal(smooth_classes(stack).label, smooth_classes(given).label)
    with pytest.raises(ValueError, match="dimension of dates"):
        smooth_classes(stack.isel(year=0).rename({classes: "class"}))
