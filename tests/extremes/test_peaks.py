import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from gpukit import Status
from gpukit.extremes import find_peaks, fit_gpd, scan_thresholds

DAYS = np.arange("2001-01-01", "2011-01-01", dtype="datetime64[D]")


def by_hand(values, time, threshold, same_cluster):
    clusters = []
    for k in np.flatnonzero(values > threshold):
        if clusters and same_cluster(time[clusters[-1][-1]], time[k]):
            clusters[-1].append(k)
        else:
            clusters.append([k])
    peaks, excess = [max(c, key=values.__getitem__) for c in clusters], np.full(len(time), np.nan)
    excess[peaks] = values[peaks] - threshold
    return excess


@given(st.integers(0, 999), st.integers(1, 9), st.booleans())
def test_clusters_of_shuffled_tied_gappy_series(seed, length, runs):
    rng = np.random.default_rng(seed)
    day, order = np.sort(rng.choice(150, 60, replace=False)), rng.permutation(60)
    values = np.where(rng.random((60, 4)) < 0.2, np.nan, rng.integers(8, size=(60, 4)))
    rule = {"run" if runs else "block": f"{24 * length}h"}
    peaks = find_peaks(values[order], DAYS[day][order], threshold=3, **rule)

    def same(a, b):
        return b - a <= length if runs else (a - day[0]) // length == (b - day[0]) // length

    np.testing.assert_array_equal(peaks.excess, [by_hand(v, day, 3, same) for v in values.T])
    np.testing.assert_array_equal(peaks.time, DAYS[day])


def test_quantiles_on_each_engine(engine, rng):
    values = rng.normal(size=(400, 5))
    values[::3, 1], values[:, 2], values[:, 3] = np.inf, np.nan, 7
    peaks = find_peaks(values, quantile=0.9, run=2, engine=engine)
    assert peaks.status.tolist() == [0, 0, Status.TOO_FEW, 0, 0] and peaks.count[3] == 0
    for k in (0, 1, 4):
        own = np.where(np.isfinite(values[:, k]), values[:, k], np.nan)
        expected = by_hand(own, range(400), np.nanquantile(own, 0.9), lambda a, b: b - a <= 2)
        np.testing.assert_allclose(peaks.excess[k], expected)
    assert fit_gpd(peaks, engine=engine).status[2:4].tolist() == [Status.TOO_FEW] * 2


def test_a_stored_value_does_not_exceed_itself():
    assert find_peaks(np.float32([0.1, 0.2]), threshold=0.1).count == 1


def test_rate_counts_observed_years(rng):
    values, month = 1 + rng.random(DAYS.size), DAYS.astype("datetime64[M]").astype(int)
    summer, lost = np.isin(month % 12, [5, 6, 7]), (month // 12 > 33) & (month // 12 < 37)
    for kept in (month > 0, summer, ~lost, summer & ~lost):
        rate = find_peaks(values[kept], DAYS[kept], threshold=0, block="year").rate
        assert rate == pytest.approx(1, abs=0.002)
    blanked = find_peaks(np.where(lost, np.nan, values), DAYS, threshold=0, block="month")
    assert blanked.rate == pytest.approx(12, abs=0.02)
    assert find_peaks(values[:50], np.arange(50) / 4, threshold=0).rate == pytest.approx(4)
    assert find_peaks(values, DAYS, threshold=0, per_year=7).rate == pytest.approx(7)


def test_model_calendar():
    pytest.importorskip("cftime")
    time = xr.date_range("2000", periods=9, calendar="360_day", use_cftime=True)
    values = xr.DataArray([5.0, 0, 0, 6, 0, 0, 0, 7, 0], {"time": time})
    assert find_peaks(values, threshold=1, run="3D").count == 2


def test_thresholds_follow_their_labels(rng):
    cube = xr.DataArray(rng.random((3, 50, 3)), dims=("y", "time", "x"))
    threshold = xr.DataArray(rng.random((3, 3)), dims=("x", "y"))
    expected = (cube > threshold).sum("time")
    np.testing.assert_array_equal(find_peaks(cube, threshold=threshold).count, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either threshold or quantile"),
        ({"quantile": 95}, r"in \(0, 1\)"),
        ({"threshold": np.nan}, "finite"),
        ({"threshold": [1, 2]}, "one for each series"),
        ({"threshold": 1, "run": "1D", "block": "1D"}, "not both"),
        *(({"threshold": 1, "run": run}, "such as '72h'") for run in (3, "3", "1m", "-1D", "soon")),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        find_peaks(np.ones(9), DAYS[:9], **options)


def test_scan_is_level_where_the_model_holds(rng):
    values = np.expm1(0.2 * rng.exponential(size=20_000)) / 0.2
    scan = scan_thresholds(values, thresholds=[0.5, 2, 4])
    truths = {"shape": 0.2, "modified_scale": 1, "mean_excess": (1 + 0.2 * scan.threshold) / 0.8}
    for name, truth in truths.items():
        error = getattr(scan, f"{name}_se")
        assert (np.abs(getattr(scan, name) - truth) < 3 * error).all() and error[0] < 0.03
    assert len(scan_thresholds(values[:500], run=2).plot().axes) == 3
