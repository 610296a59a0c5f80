"""The falling ozone peaks of Yosemite, 1987-1996: the trend, its test, and high quantiles.

The data are Tables 1 and 2 of Juárez and Rojo, "Testing for trends in excesses over a threshold
using the generalized Pareto distribution" (REVSTAT): peaks of hourly ozone over 0.08 ppm, in
clusters that are 72 hours apart.
"""

import numpy as np
from matplotlib.figure import Figure

from gpukit.extremes import fit_gpd, shape_trend_test

EXCESS_PPB = [
    [2, 4, 32, 22, 65, 25, 53, 32, 27, 36, 10, 11],
    [2, 10, 2, 13, 17, 7, 17, 26, 23, 25, 31, 39, 8, 18],
    [13, 5, 15, 14, 4, 13, 9, 19, 31, 10, 7, 2],
    [3, 20, 3, 13, 40, 36, 7, 18, 26, 16, 5],
    [5, 5, 2, 13, 4, 11, 7, 25, 10, 8],
    [3, 21, 10, 31, 6, 15, 7, 28, 12, 13, 19, 3, 2],
    [4, 9, 11, 9, 15, 18],
    [9, 8, 4, 9, 6, 12, 15],
    [17, 17, 30, 23, 18, 9, 23, 11, 19],
    [4, 13, 23, 21, 12, 9, 17, 18, 6, 6, 4, 5],
]
HOURS_OVER = np.array([291, 289, 83, 265, 77, 124, 55, 32, 83, 96])
HOURS = np.array([4742, 4856, 4913, 4630, 4463, 4736, 3860, 4720, 4804, 4636])

years = np.arange(1987, 1997)
excess = np.concatenate(EXCESS_PPB) / 1000
time = np.repeat(years, [len(peaks) for peaks in EXCESS_PPB])

flat = fit_gpd(excess)
fit = fit_gpd(excess, time=time, origin=1986, threshold=0.08)
test = shape_trend_test(excess, time)
simulated = shape_trend_test(excess, time, method="bootstrap", replicates=9999)
print(flat.summary(), fit.summary(), test.summary(), sep="\n\n")
print(f"bootstrap p-value {simulated.pvalue:.4f}\n")

# The paper's shape has the opposite sign, and its Table 3 is built on rounded coefficients.
table_3 = -fit.shape_at(years)
curves = {
    "end point": fit.end_point(years, interval="profile"),
    "0.999 quantile": fit.quantile(0.999, years, share=HOURS_OVER / HOURS, interval="profile"),
    "0.99 quantile": fit.quantile(0.99, years, share=HOURS_OVER / HOURS, interval="profile"),
}
print("year  -shape", *(f"{name:>15}" for name in curves))
for k, year in enumerate(years):
    print(f"{year}  {table_3[k]:6.3f}", *(f"{curve[k, 0]:15.4f}" for curve in curves.values()))
print("In 1994 under 1% of the hours passed the threshold, so the 0.99 quantile is below it.")

figure = Figure(figsize=(8, 5), layout="constrained")
axes = figure.subplots()
axes.plot(time, 0.08 + excess, ".", color="0.35", label="peaks")
for name, curve in curves.items():
    axes.plot(years, curve[:, 0], "o-", markersize=3, label=name)
    axes.fill_between(years, curve[:, 1], np.minimum(curve[:, 2], 1), alpha=0.2)
axes.set(ylabel="ozone (ppm)", ylim=(0.078, 0.2), title="Hourly ozone, with 95% profile intervals")
axes.legend(frameon=False)
figure.savefig("ozone_trend.png")
