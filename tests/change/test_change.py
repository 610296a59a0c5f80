import doctest
import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from bench.cubes import cleared_cube
from gpukit import Status, change, datasets, pettitt
from gpukit._arrays import to_host
from gpukit.change import _mixture, _neighbours
from tests.samples import read_raster

SMALL, SMALL_TRUTH = cleared_cube(seed=0, side=36, dates=60, drop=2.5)
PAIR = datasets.scene_pair(shape=(64, 64), changed=0.1, cloud=0.1)


@pytest.fixture(scope="module")
def small():
    return change.detect(SMALL)


def false_share(flagged, truth):
    return np.sum(flagged & ~truth) / flagged.sum()


def auc(score, truth):
    return stats.mannwhitneyu(score[truth], score[~truth]).statistic / truth.sum() / (~truth).sum()


def test_false_discoveries_are_controlled_and_pooling_finds_more():
    cube, truth = cleared_cube(seed=0, drop=1.45)
    pooled = change.detect(cube)
    mixture = change.fit_mixture(pooled.effect, pooled.count, radius=0)
    single = mixture.probability(pooled.effect, pooled.count) >= mixture.threshold()
    assert false_share(pettitt(cube).pvalue < 0.01, truth) > 0.4
    assert false_share(single, truth) < 0.08 and false_share(pooled.changed, truth) < 0.08
    assert 0.35 < single[truth].mean() < 0.65
    assert pooled.changed[truth].mean() > 1.3 * single[truth].mean()
    assert pooled.mixture.changed_share == pytest.approx(0.05, abs=0.01)
    unsure = (pooled.probability > 0.2) & (pooled.probability < 0.8)
    assert truth[unsure].mean() == pytest.approx(pooled.probability[unsure].mean(), abs=0.15)


@pytest.mark.parametrize(
    "noise", [{}, {"noise_range": 1.5}, {"common": 0.5}, {"ar": 0, "dates": 20}]
)
def test_no_change(noise):
    found = change.detect(cleared_cube(seed=1, side=80, cleared=0, **{"dates": 60} | noise)[0])
    assert found.changed.mean() < 0.005
    assert np.mean(found.pvalue < 0.05) == pytest.approx(0.05, abs=0.02)


def test_the_null_allows_for_the_count_of_dates(rng):
    cube, _ = cleared_cube(seed=2, side=96, cleared=0, gaps=0)
    cube[:, :48][rng.random((120, 48, 96)) < 0.8] = np.nan
    found = change.detect(cube)
    for half in np.split(found.pvalue, 2):
        assert np.mean(half < 0.05) == pytest.approx(0.05, abs=0.012)


def test_a_new_sensor_is_no_change_and_hides_none(small):
    offset = 3.0 * (np.arange(60) >= 25)
    cube = SMALL + offset[:, None, None]
    cube[:, 0, 0] = 7
    found = change.detect(cube)
    assert np.mean(found.changed != small.changed) < 0.005 and found.changed.sum() > 50
    assert np.std(found.baseline - offset) < 0.1 and found.status[0, 0] == Status.CONSTANT
    assert change.detect(cube, baseline=None).changed.sum() < 10


def test_scan_dates_a_clean_step_exactly(engine, rng):
    last = np.arange(4, 35)
    cube = rng.normal(size=(40, last.size)) - 30 * (np.arange(40)[:, None] > last)
    found, textbook = change.scan(cube, engine=engine), pettitt(cube)
    assert list(found.index) == list(last) != list(textbook.index)
    np.testing.assert_array_equal(found.effect, textbook.effect)
    np.testing.assert_allclose(found.shift, -30, atol=2)


def test_blocks_with_a_halo_equal_the_whole(small, monkeypatch):
    baseline = change.fit_baseline(SMALL)
    halves = [change.scan(half, baseline=baseline) for half in np.split(SMALL, 2, axis=1)]
    effect, count = (np.vstack([getattr(h, k) for h in halves]) for k in ("effect", "count"))
    mixture = pickle.loads(pickle.dumps(change.fit_mixture(effect, count)))
    window = mixture.probability(effect[8:22, :12], count[8:22, :12])
    np.testing.assert_allclose(window[2:-2, :-2], small.probability[10:20, :10], rtol=1e-5)
    monkeypatch.setattr(_neighbours, "_STRIP_PIXELS", 100)
    np.testing.assert_allclose(mixture.instability(effect, count), small.instability, rtol=1e-5)


def test_only_a_sample_of_a_large_image_is_read(small, monkeypatch):
    monkeypatch.setattr(_mixture, "_SAMPLE_PIXELS", 2**14)

    class Repeated:
        shape, read = (7200, 7200), 0

        def __init__(self, tile):
            self.tile = tile

        def __getitem__(self, window):
            part = self.tile[np.ix_(*(np.arange(s.start, s.stop) % 36 for s in window))]
            self.read += part.size
            return part

    effect = Repeated(small.effect)
    mixture = change.fit_mixture(effect, Repeated(small.count))
    assert mixture.pixels == 2**14 and effect.read < 2**15
    assert mixture.changed_share == pytest.approx(small.mixture.changed_share, abs=0.015)


def test_bad_pixels_and_stable_ones():
    cube = SMALL.copy()
    cube[:, 0, 0], cube[4:, 0, 1], cube[:, 0, 2] = np.nan, np.nan, 1
    found = change.detect(cube)
    assert list(found.status[0, :4]) == [Status.TOO_FEW, Status.TOO_FEW, Status.CONSTANT, Status.OK]
    assert np.isnan(found.probability).sum() == 3 and not found.changed[0, :3].any()
    best = tuple(found.stable_pixels(50).T)
    assert not SMALL_TRUTH[best].any() and found.pvalue[best].min() > 0.3
    assert (np.diff(found.instability[best]) >= 0).all()
    assert len(found.stable_pixels(10**6)) < found.status.size
    assert found.mixture.threshold(0.001) > found.threshold >= 0.5


def test_results_follow_the_units(small):
    moved = change.detect(-1024 * SMALL[::-1], np.arange(60)[::-1] / 4 + 1990)
    np.testing.assert_allclose(moved.probability, small.probability, atol=1e-3)
    np.testing.assert_array_equal(moved.index[small.changed], 59 - small.index[small.changed])


def test_every_engine(small, engine):
    found = change.detect(SMALL, engine=engine)
    np.testing.assert_allclose(found.probability, small.probability, atol=1e-3)
    score = change.score_pair(PAIR.subject, PAIR.reference, mask=PAIR.cloud, engine=engine)
    assert auc(score[~PAIR.cloud], PAIR.changed[~PAIR.cloud]) > 0.98
    assert np.array_equal(np.isnan(score), PAIR.cloud)


@pytest.mark.parametrize(
    "library",
    ["torch", "array_api_strict", "dask.array", pytest.param("cupy", marks=pytest.mark.gpu)],
)
def test_array_types(small, library):
    xp = pytest.importorskip(library)
    options = {"device": xp.Device("device1")} if library == "array_api_strict" else {}
    cube, subject, reference = (
        xp.asarray(a, **options) for a in (SMALL, PAIR.subject, PAIR.reference)
    )
    if library == "dask.array":
        cube, subject = cube.rechunk((30, 20, 35)), subject.rechunk(40)
    found, score = change.detect(cube), change.score_pair(subject, reference)
    assert type(found.changed) is type(score) is type(cube)
    assert found.probability.dtype == cube.dtype
    np.testing.assert_allclose(to_host(found.probability), small.probability, atol=1e-3)
    np.testing.assert_allclose(to_host(score), change.score_pair(PAIR.subject, PAIR.reference))


def test_labels_summary_and_plots(small, tmp_path):
    time = np.arange("2000-01", "2005-01", dtype="datetime64[M]").astype("datetime64[s]")
    found = xr.DataArray(SMALL, {"time": time}, ("time", "y", "x")).gpukit.detect(harmonics=1)
    found.to_xarray().to_netcdf(tmp_path / "change.nc")
    saved = xr.load_dataset(tmp_path / "change.nc")
    assert saved.probability.dims == ("y", "x") and (saved.date == time[found.index]).all()
    assert found.summary().startswith(f"{int(found.changed.sum())} of 1,296 pixels changed")
    np.testing.assert_array_equal(found.plot().axes[0].images[0].get_array(), found.probability)
    pixel = tuple(np.argwhere(SMALL_TRUTH)[0])
    before, after = (line.get_ydata()[0] for line in found.plot(pixel).axes[0].lines[-2:])
    assert after - before == pytest.approx(float(found.shift[pixel]), abs=1e-3)


def test_series_that_lie_on_no_grid():
    rows = SMALL.reshape(60, -1)
    assert change.detect(rows, radius=0).probability.shape == (1296,)
    with pytest.raises(ValueError, match="pass radius=0"):
        change.detect(rows)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: change.detect(SMALL[:, :9, :9]), "needs 200 pixels"),
        (lambda: change.detect(SMALL * np.nan), "found 0"),
        (lambda: change.detect(SMALL[:4]), "5 dates; found 0"),
        (lambda: change.detect(SMALL[:, :0]), "no pixels"),
        (lambda: change.detect(SMALL, fdr=5), "fdr must be in"),
        (lambda: change.detect(SMALL, radius=99), "radius must be at most"),
        (lambda: change.scan(SMALL, baseline=[0, 1]), "60 finite numbers"),
        (lambda: change.fit_mixture(SMALL[0], SMALL[0]), "effect must lie in"),
        (lambda: change.fit_mixture(SMALL[0], SMALL[0, 1:]), "one shape"),
        (lambda: change.score_pair(SMALL[:3], SMALL[30:33]), "no usable linear relation"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_pair_with_redundant_bands_fill_and_other_units():
    subject, reference = PAIR.subject.copy(), PAIR.reference.copy()
    for scene in (subject, reference):
        scene[2], scene[3] = scene[1], 9
    subject[:, :10] = 0
    score = change.score_pair(subject, reference)
    assert np.isnan(score[:10]).all() and np.isfinite(score[10:]).all()
    assert auc(score[10:], (PAIR.changed | PAIR.cloud)[10:]) > 0.98
    moved = change.score_pair(subject * 1e-4, reference * 3.0 + 5)
    np.testing.assert_allclose(moved, score, rtol=0.05)
    assert change.score_pair(reference, reference).max() < 0.01
    labelled = xr.DataArray(subject, dims=("band", "y", "x"))
    assert change.score_pair(labelled, reference).dims == ("y", "x")


@pytest.mark.parametrize(("name", "irmad"), [("taizhou", 0.995), ("nanjing", 0.973)])
def test_real_pairs(data, name, irmad):
    roles = ("subject", "reference", "truth")
    subject, reference, (truth,) = (read_raster(data / "pairs" / name / f"{k}.tif") for k in roles)
    assert auc(change.score_pair(subject, reference)[truth > 0], truth[truth > 0] == 2) > irmad


def test_tura_shows_losses_late_in_its_record(data):
    found = change.detect(xr.load_dataset(data / "series/tura_ndvi.nc").ndvi)
    flagged = found.changed.values
    assert 0.03 < flagged.mean() < 0.2 and np.mean(found.shift.values[flagged] < 0) > 0.7
    assert 2005 <= np.median(found.date.dt.year.values[flagged]) <= 2010


@pytest.mark.parametrize("function", [change.detect, change.score_pair])
def test_docstring_example(function):
    (example,) = doctest.DocTestFinder().find(function)
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 4)
