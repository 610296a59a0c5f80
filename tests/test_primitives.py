"""Random numbers, special functions and small matrices, against outside references."""

import numpy as np
import pytest
from scipy import stats

from cpu_fallback import linalg, philox
from gpukit._special import _portable_t_pvalue


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ([0] * 4, 0, "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ([0xFFFFFFFF] * 4, 2**64 - 1, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            0x299F31D0_A4093822,
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_philox_gives_the_random123_test_vectors(counter, key, expected):
    words = philox.philox([np.array([word]) for word in counter], key)
    assert " ".join(f"{word[0]:08x}" for word in words) == expected


def test_draws_are_uniform_and_depend_only_on_their_keys():
    keys = {"stream": 1, "series": np.array([2**40]), "draw": np.arange(100)}
    whole = philox.uniform(5, replicate=np.arange(100)[:, None], **keys)
    assert stats.kstest(whole.ravel(), "uniform").pvalue > 0.01
    np.testing.assert_array_equal(whole[7], philox.uniform(5, replicate=np.array([7]), **keys))


def test_portable_t_pvalue():
    t, df = np.meshgrid(np.geomspace(1e-4, 30, 200), [1, 1.5, 4, 37.2, 1e3, 1e6])
    np.testing.assert_allclose(_portable_t_pvalue(t**2, df), 2 * stats.t.sf(t, df), rtol=1e-7)


def test_inverse_marks_singular_matrices_without_raising(rng):
    factors = rng.normal(size=(3, 9, 4))
    factors[1, :, 3] = factors[1, :, 0]
    matrices = factors.mT @ factors
    inverses = linalg.inverse(matrices, 1e-12)
    np.testing.assert_allclose(inverses[::2], np.linalg.inv(matrices[::2]))
    assert np.isnan(inverses[1]).all()
    np.testing.assert_array_equal(linalg.unpack_symmetric(linalg.pack_lower(matrices), 4), matrices)
