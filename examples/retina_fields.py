"""Smooth maps of autoregressive coefficients over the retina.

No real multifocal electroretinogram is at hand, so the recording here is simulated. If GPUKIT_DATA
is set, the same model then runs on real visual fields (perimetry) of one glaucoma patient.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from gpukit import timeseries

print("A simulated recording: 103 hexagons, 122 times")
recording = timeseries.simulate_retina()
layout = recording.layout
field = timeseries.fit_ar_field(recording.values, layout.coords, order=3)
print(field.summary())
for name, fit in (("least squares", field.least_squares), ("smoothed", field)):
    print(f"mean squared error, {name}: {np.mean((fit.coef - recording.coef) ** 2):.5f}")
test = timeseries.ljung_box(field.least_squares.residuals(), lags=13, order=3)
print(f"Ljung-Box rejects AR(3) at 5% in {np.sum(test.pvalue < 0.05)} hexagons")
print("first coefficient by ring:", layout.ring_means(field.coef[:, 0]).round(2))
field.plot().savefig("retina_fields.png")
amplitude = np.ptp(recording.values, axis=1)
layout.plot(amplitude, label="simulated amplitude").savefig("retina_amplitudes.png")

if folder := os.environ.get("GPUKIT_DATA"):
    print("\nReal visual fields of Swanson and Dul, from the R package visualFields")
    places = pd.read_csv(Path(folder, "tables/visual_field_locations.csv")).query("blind_spot == 0")
    visits = pd.read_csv(Path(folder, "tables/visual_field_series.csv")).query("eye == 'OD'")
    # The decline is removed by date. Visits are unevenly spaced, so a lag is one visit.
    decibels = timeseries.detrend(visits[places.location].T, visits.date)
    field = timeseries.fit_ar_field(decibels, places[["x", "y"]], weighted=True)
    print(field.summary())
    field.plot().savefig("visual_fields.png")
else:
    print("\nSet GPUKIT_DATA to run on real visual fields too.")
