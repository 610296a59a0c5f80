"""The efficiency of c="auto" beside the published study: `python -m bench.family_tables`.

A cell is ours ± its Monte Carlo error, with the published figure in brackets. The study does not
give n for its first two tables, or the place of its two-point contamination: we take 500 and ±5.
In its third, we read N(0, 4) and N(0, 20) as standard deviations, as its least squares rows imply.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gpukit._text import table
from gpukit.regression import fit_m, fit_s

SIMULATIONS, LENGTH = 1000, 500
RNG = np.random.default_rng(0)
Draw = Callable[..., np.ndarray]

# For each case: the intercept's efficiencies, the slope's, and the mean c chosen.
TABLE_1 = {  # least squares, c = 1.5, auto; at 1, 5, 10, 20, 30 and 40%
    "N(0, 9)": """.99 .99 1 .96 .99 1 2.05; .81 1 .98 .81 .99 .98 1.47; .68 1 .96 .69 1 .96 1.16;
        .63 1.02 1 .63 1.02 1 .85; .58 .97 .98 .6 .97 .99 .66; .63 .96 1.09 .63 .96 1.1 .53""",
    "χ²(4) − 4": """1.01 .98 1.02 1.02 .98 1.02 2.14; .92 .99 .95 .87 .99 .95 1.57;
        .89 1.01 .98 .74 1 .97 1.25; 1.11 1.02 1.03 .64 1.02 .99 .92; .26 .99 .97 .28 1 .97 1.1;
        .29 1 .97 .28 .99 .98 .96""",
    "t(2)": """.98 .99 1.01 .98 .98 1.01 2.29; .58 .99 1 .71 .99 1.01 1.93;
        .52 .99 .99 .56 .99 .98 1.65; .4 .99 .98 .36 1 .97 1.34; .27 .98 1.08 .09 .98 .98 1.11;
        .22 .99 1.1 .13 .98 1.12 .94""",
    "±5": """.9 1.02 1.02 .91 1.01 1.02 1.73; .58 .99 .97 .56 .99 .97 1.15;
        .42 .97 1 .43 .97 1 .81; .43 .93 1.14 .43 .93 1.13 .5; .56 .88 1.49 .57 .88 1.45 .34;
        1.01 .83 2.63 1.02 .83 2.63 .24""",
    "none": "1.03 .99 1.01 1.03 .99 1.01 2.4",
}
TABLE_2 = {  # as above, for each parameter
    "t": """.02 1.05 1.27 .02 1.05 1.25 .34; .06 1.04 1.16 .03 1.04 1.14 .44;
        .42 1.03 1.04 .4 1.03 1.04 .55""",
    "Laplace": """.77 1.03 1.37 .75 1.03 1.35 .2; .73 1.04 1.38 .75 1.03 1.38 .21;
        .72 1.03 1.34 .73 1.03 1.41 .21""",
    "Cauchy": """nan 1.07 1.27 nan 1.07 1.33 .26; nan 1.08 1.04 nan 1.08 1.13 .17;
        nan 1.07 1.22 nan 1.08 1.17 .17""",
}
TABLE_3 = {  # least squares, auto; at 5, 10, 20, 30 and 40%
    "χ²(30) in x": """.91 1.43 .29 1.31 4.15; .55 1.25 .12 1.11 3.23; .25 .99 .05 .97 2.37;
        .17 1.33 .12 3.01 1.86; .25 1.72 1.04 5.62 1.89""",
    "normal in x": """.91 1.43 .29 1.31 4.15; .39 1.13 .34 1.11 4.05; .21 1.04 .17 1.03 3.1;
        .14 1.01 .12 1.02 2.54; .12 .97 .11 .97 2.16""",
    "χ²(30) in y": """.3 1.25 .72 1.26 4.06; .11 1.06 .52 1.15 3.22; .04 .98 .36 1 2.33;
        .06 2.27 .48 1.4 1.83; .3 3.93 1.59 3.47 1.75""",
    "normal in y": """1.21 1.46 1.22 1.48 4.88; .88 1.33 .87 1.27 4.07; .63 1.18 .62 1.16 3.18;
        .54 1.01 .57 1.01 2.65; .49 .97 .49 .97 2.28""",
    "normal in both": """.89 1.44 .8 1.39 4.89; .51 1.24 .45 1.19 4.12; .27 1.04 .25 1.03 3.19;
        .2 1 .17 .99 2.62; .16 .95 .13 .97 2.26""",
    "none": "1.72 1.6 1.74 1.62 5.8",
}


def efficiency(benchmark: np.ndarray, errors: np.ndarray) -> str:
    """The ratio of mean squared errors, and its standard error by the delta method."""
    first, second = benchmark**2, errors**2
    ratio = first.mean() / second.mean()
    spread = np.std(first / first.mean() - second / second.mean()) / np.sqrt(first.size)
    return f"{ratio:.2f} ± {ratio * spread:.2f}"


def compared(errors: list[np.ndarray], c: np.ndarray, published: str) -> list[str]:
    """`errors` (simulations, 2) of the benchmark, then of each rival."""
    ours = [efficiency(errors[0][:, k], rival[:, k]) for k in (0, 1) for rival in errors[1:]]
    pairs = zip([*ours, f"{c.mean():.2f}"], map(float, published.split()), strict=True)
    return [f"{cell} [{figure:.2f}]".replace("nan", "-") for cell, figure in pairs]


def huber_errors(noise: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    x = RNG.uniform(size=LENGTH)
    fits = [fit_m(noise, x, c=c) for c in (1.345, 1e9, 1.5, "auto")]
    return [fit.coef for fit in fits], fits[-1].c


def first_table() -> Iterator[list[str]]:
    draws: dict[str, Draw] = {
        "N(0, 9)": partial(RNG.normal, 0, 3),
        "χ²(4) − 4": lambda size: RNG.chisquare(4, size) - 4,
        "t(2)": partial(RNG.standard_t, 2),
        "±5": partial(RNG.choice, [-5.0, 5.0]),
        "none": RNG.standard_normal,
    }
    shape = (SIMULATIONS, LENGTH)
    for name, figures in TABLE_1.items():
        shares = (0,) if name == "none" else (0.01, 0.05, 0.1, 0.2, 0.3, 0.4)
        for share, published in zip(shares, figures.split(";"), strict=True):
            noise = np.where(RNG.random(shape) < share, draws[name](shape), RNG.normal(size=shape))
            yield [f"{name} {share:.0%}", *compared(*huber_errors(noise), published)]


def second_table() -> Iterator[list[str]]:
    draws: dict[str, tuple[tuple[float, ...], Draw]] = {
        "t": ((1.5, 2, 2.5), RNG.standard_t),
        "Laplace": ((1, 2, 5), partial(RNG.laplace, 0)),
        "Cauchy": ((1, 3, 5), lambda scale, size: scale * RNG.standard_cauchy(size)),
    }
    for name, (parameters, draw) in draws.items():
        for parameter, published in zip(parameters, TABLE_2[name].split(";"), strict=True):
            noise = draw(parameter, (SIMULATIONS, LENGTH))
            yield [f"{name}({parameter})", *compared(*huber_errors(noise), published)]


def third_table() -> Iterator[list[str]]:
    shape, line = (SIMULATIONS, 150), np.array([8.2, 1.05])
    for name, figures in TABLE_3.items():
        shares = (0,) if name == "none" else (0.05, 0.1, 0.2, 0.3, 0.4)
        for share, published in zip(shares, figures.split(";"), strict=True):
            truth, place = RNG.uniform(0, 220, shape), np.arange(150) / 150
            shift = RNG.chisquare(30, shape) if "χ²" in name else RNG.normal(0, 20, shape)
            in_x = place < share * {"x": 1, "both": 0.7}.get(name.split()[-1], 0)
            x = truth + RNG.normal(0, 4, shape) + shift * in_x
            y = (
                line[0]
                + line[1] * truth
                + RNG.normal(0, 4, shape)
                + shift * (~in_x & (place < share))
            )
            x = x[..., None]
            fits = [
                fit_s(y, x, c=2.15, starts=50),
                fit_m(y, x, c=1e9),
                fit_s(y, x, c="auto", starts=50),
            ]
            errors = [fit.coef - line for fit in fits]
            yield [f"{name} {share:.0%}", *compared(errors, fits[-1].c, published)]


def closely() -> Iterator[list[str]]:
    for design in (RNG.uniform, RNG.normal):
        for draw in (RNG.laplace, RNG.normal):
            x, noise = design(size=LENGTH), draw(size=(20 * SIMULATIONS, LENGTH))
            fixed, auto = (fit_m(noise, x - x.mean(), c=c).coef for c in (1.345, "auto"))
            case = f"{draw.__name__} errors, {design.__name__} x"
            yield [case, *(efficiency(fixed[:, k], auto[:, k]) for k in (0, 1))]


def main() -> None:
    for title, rivals, rows in (
        ("Table 1, against Huber's 1.345", ("LS", "1.5", "auto"), first_table),
        ("Table 2, against Huber's 1.345", ("LS", "1.5", "auto"), second_table),
        ("Table 3, against S with 2.15", ("LS", "auto"), third_table),
    ):
        header = [f"{term}: {rival}" for term in ("intercept", "slope") for rival in rivals]
        print(table([title, *header, "mean c"], list(rows())), end="\n\n", flush=True)
    print(table(["auto against 1.345, 20,000 simulations", "intercept", "slope"], list(closely())))


if __name__ == "__main__":
    main()
