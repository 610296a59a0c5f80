import numpy as np
import pytest

from gpukit import datasets, landcover, wavelets


@pytest.mark.gpu
def test_cupy_arrays_stay_on_their_device():
    import cupy

    truth = datasets.woodland_series(shape=(24, 30), dates=3)
    images, cover = truth.images.astype(float), truth.cover[0].ravel()[::4]
    sites = images[0].reshape(6, -1).T[::4]

    def results(put):
        fit = landcover.fit_sequential_logit(put(cover), put(sites), breaks=(20, 1))
        given = fit.predict_image(put(images))
        staged = landcover.fit_cover(put(cover), sites, method="two-stage", heavy=50)
        return [
            fit.predict(),
            staged.se,
            staged.rmse,
            landcover.fit_cover(put(cover), sites).predict_image(put(images[1])),
            landcover.smooth_classes(given, [2, 0, 1], sweeps=1, memory="100kB").probability,
            landcover.update_map(given[0, 0], put(images[2])).probability,
            put(landcover.estimate_transition(given[:, 0])),
            wavelets.denoise(put(images[1, :2])).image,
        ]

    for found, expected in zip(results(cupy.asarray), results(np.asarray), strict=True):
        assert isinstance(found, cupy.ndarray)
        np.testing.assert_allclose(found.get(), expected, rtol=1e-3, atol=1e-4)
