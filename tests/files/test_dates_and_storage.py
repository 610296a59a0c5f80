import numpy as np
import pytest

from gpukit._files.dates import possible_dates
from gpukit._files.geotiff import Storage


@pytest.mark.parametrize(
    ("name", "dates"),
    [
        ("LC08_L1TP_195025_20130707_20170503_01_T1", ["2013-07-07"]),
        ("LT52240631988227CUB02", ["1988-08-14"]),
        ("MOD13Q1.A2007257.h12v10.061.2021068", ["2007-09-14"]),
        ("S2A_MSIL2A_20200301T101021_N0214_R022_T32UMC_20200302T1", ["2020-03-01"]),
        ("ndvi_2001-02-03", ["2001-02-03"]),
        ("ndvi_20010203", ["2001-02-03"]),
        ("2001:02:03 10:00:00", ["2001-02-03"]),
        ("ndvi_25.02.2001", ["2001-02-25"]),
        ("ndvi_3Feb2001", ["2001-02-03"]),
        ("ndvi_2001_034", ["2001-02-03"]),
        ("ndvi_2001_02", ["2001-02-01"]),
        ("ndvi2001_v2", ["2001-01-01"]),
        ("ndvi_03-02-2001", ["2001-02-03", "2001-03-02"]),
        ("20010203_20010304", ["2001-02-03", "2001-03-04"]),
        ("subject", []),
        ("ndvi_2003-02-30", []),
        ("2003-25-07", []),
        ("ndvi_2001_02_30m", ["2001-02-01"]),
    ],
)
def test_dates_in_names(name, dates):
    assert list(map(str, possible_dates(name))) == dates


def test_integers_never_wrap_or_become_fill():
    numbers, clipped = Storage("uint16", 0).encode(np.array([[[-3, 0, 70000, np.nan, 5.4]]]))
    assert numbers.ravel().tolist() == [1, 1, 65535, 0, 5] and clipped == 3


@pytest.mark.parametrize("nodata", [0.0, -9999.0, float(np.finfo("f4").min)])
def test_a_float_never_becomes_fill(nodata):
    numbers, _ = Storage("float32", nodata).encode(np.array([[[nodata, np.nan, 2]]], "f4"))
    assert (numbers.ravel() == nodata).tolist() == [False, True, False]
