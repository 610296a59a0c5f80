"""The calibrations of a series of dates."""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import as_array, device_of, is_labelled, move, to_host
from gpukit._calibration.result import BAND_COLUMNS, FAILURES, Calibration
from gpukit._labels import Labels
from gpukit._result import Result, bare, output
from gpukit._text import Text, table

_BY_BAND, _AXES = (*BAND_COLUMNS, "band_status"), ("time", "band")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SeriesCalibration(Result):
    """reference ≈ offset + gain * scene, for each date and band.

    `result[k]` is date k as a `Calibration`, to save, plot or apply by itself. Its `invariant` is
    the shared targets that this date was fitted on.

    Attributes
    ----------
    status : (time,)
        With NO_RELATION, TOO_FEW or CONSTANT the date is left out, and `messages` says why.
    gain, offset, gain_se, offset_se, scale, correlation, band_status : (time, band)
        As in a `Calibration`; NaN where there is no line.
    targets : (y, x) bool
        The sampled pixels that are stable over the whole series.
    count : (time,)
        How many of them each date was fitted on.
    bands, engine
    """

    gain: Array = output("gain", *_AXES, batched=False)
    gain_se: Array = output("standard error of the gain", *_AXES, batched=False)
    offset: Array = output("offset", *_AXES, batched=False, units="{reference}")
    offset_se: Array = output(
        "standard error of the offset", *_AXES, batched=False, units="{reference}"
    )
    scale: Array = output("scale of the residuals", *_AXES, batched=False, units="{reference}")
    correlation: Array = output("correlation on the targets", *_AXES, batched=False)
    band_status: Array = output("outcome for the band", *_AXES, batched=False)
    status: Array = output("outcome for the date", "time", batched=False)
    count: Array = output("targets fitted", "time", batched=False)
    targets: Array = output("pixels that are stable over the series")
    bands: tuple[str, ...]
    _fits: tuple[Calibration, ...]  # on the host, with masks over the sample
    _position: np.ndarray  # the flat index of each pixel of the sample

    @classmethod
    def _of(
        cls,
        fits: Sequence[Calibration],
        stable: np.ndarray,
        *,
        position: np.ndarray,
        shape: tuple[int, int],
        labels: Labels,
        give: Callable[[np.ndarray], Array] = np.asarray,
    ) -> Self:
        fits = list(map(_on_host, fits))
        arrays = {name: np.stack([getattr(fit, name) for fit in fits]) for name in _BY_BAND}
        arrays["status"] = np.array([fit.status for fit in fits], np.uint8)
        arrays["count"] = np.array([np.count_nonzero(fit.invariant) for fit in fits])
        used = np.any([fit.invariant[0] for fit in fits], axis=0)
        arrays["targets"] = _as_map(stable & used, position, shape)
        return cls._build(
            labels,
            **{name: give(values) for name, values in arrays.items()},
            bands=fits[0].bands,
            engine=fits[0].engine,
            _fits=tuple(fits),
            _position=position,
        )

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, date: int) -> Calibration:
        fit, like = self._fits[operator.index(date)], bare(self.gain)
        arrays = fit._arrays()
        for name in ("targets", "invariant"):
            arrays[name] = _as_map(arrays[name][0], self._position, tuple(self.targets.shape))
        with device_of(like):
            arrays = {name: move(values, like) for name, values in arrays.items()}
        others = {k: v for k, v in vars(fit).items() if k != "_labels"}
        return Calibration._build(self._labels, **others | arrays)

    @property
    def messages(self) -> tuple[str, ...]:
        """For each date, why it was left out or what to know about it; empty if all is well."""
        return tuple(fit.message for fit in self._fits)

    def apply(self, scenes: Any, *, dim: Hashable | None = None) -> Array:
        """Every date calibrated, as one array of floats. Fill and dates left out are NaN."""
        images, dim, time = split_dates(scenes, dim)
        if len(images) != len(self):
            raise ValueError(f"scenes must have the {len(self)} dates fitted; got {len(images)}")
        fitted_on = self._labels.axes.get("time")
        if time is not None and fitted_on is not None and not np.array_equal(time, fitted_on):
            raise ValueError("scenes must have the dates that were fitted, in the same order")
        # A date that was left out has NaN for its lines, which is all that it needs here.
        usable = (replace(fit, status=Status.OK, _labels=self._labels) for fit in self._fits)
        results = [fit.apply(image) for fit, image in zip(usable, images, strict=True)]
        with device_of(bare(results[0])):
            stacked = array_namespace(bare(results[0])).stack([bare(image) for image in results])
        if not is_labelled(scenes):
            return stacked
        labelled = scenes.transpose(dim, ...).copy(data=stacked).transpose(*scenes.dims)
        labelled.attrs, labelled.encoding = results[0].attrs, results[0].encoding
        return labelled

    def conf_int(self, level: float = 0.95) -> Array:
        """Intervals (time, band, 2, 2): for the offset then the gain, lower then upper."""
        with device_of(bare(self.gain)):
            bounds = move(np.stack([fit.conf_int(level) for fit in self._fits]), bare(self.gain))
        labels = self._labels.with_axes(term=["offset", "gain"], bound=["lower", "upper"])
        return labels.wrap("conf_int", bounds, ("time", "band", "term", "bound"), batched=False)

    def summary(self) -> str:
        """A table of each date's gains, then what was left out and why."""
        names = [str(t)[:10] if isinstance(t, np.datetime64) else str(t) for t in self._times()]
        rows = [
            [name, f"{count:,}", *map(with_error, fit.gain, fit.gain_se)]
            for name, fit, count in zip(names, self._fits, to_host(self.count), strict=True)
            if fit.status not in FAILURES
        ]
        lines = [
            f"Series calibration ({self.engine} engine): {len(rows)} of {len(self)} dates, "
            f"{int(to_host(self.targets).sum()):,} shared targets\n"
        ]
        if rows:
            lines.append(
                table(["date", "targets", *(f"gain {b}" for b in self.bands)], rows) + "\n"
            )
        for name, fit in zip(names, self._fits, strict=True):
            if fit.message:
                lines.append(f"{name}{' is left out' * (fit.status in FAILURES)}: {fit.message}")
        return Text("\n".join(lines).strip())

    def plot(self) -> Any:
        """A matplotlib Figure: each band's gain and offset by date, with 95% intervals."""
        from gpukit._plots.series_calibration import series_figure

        return series_figure(self)

    def _times(self) -> np.ndarray:
        return np.asarray(self._labels.axes.get("time", range(len(self))))


def with_error(value: float, error: float) -> str:
    """Both to the decimal of the error's second digit."""
    if not (np.isfinite(value) and np.isfinite(error) and error > 1e-7 * abs(value)):
        return f"{value:.5g}" if np.isfinite(value) else "none"
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def split_dates(scenes: Any, dim: Hashable | None) -> tuple[list[Any], Hashable, Any]:
    """The image of each date; and for a DataArray, its time dimension and coordinate."""
    if dim is not None and not (is_labelled(scenes) and dim in scenes.dims):
        raise ValueError(f"dim={dim!r} must be a dimension of a DataArray")
    time = None
    if isinstance(scenes, list | tuple):
        images = list(scenes)
    elif (values := as_array(scenes, "scenes")).ndim not in (3, 4):
        raise ValueError(
            "scenes must be (time, band, y, x), (time, y, x) or a list of images; "
            f"got shape {tuple(values.shape)}"
        )
    elif is_labelled(scenes):
        dim = dim if dim is not None else "time" if "time" in scenes.dims else scenes.dims[0]
        time = scenes[dim].values if dim in scenes.coords else None
        images = [scenes.isel({dim: k}, drop=True) for k in range(scenes.sizes[dim])]
    else:
        images = [values[k, ...] for k in range(values.shape[0])]
    if not images:
        raise ValueError("scenes holds no dates")
    return images, dim, time


def _on_host(fit: Calibration) -> Calibration:
    arrays: dict[str, Any] = {name: to_host(values) for name, values in fit._arrays().items()}
    return replace(fit, **arrays)


def _as_map(values: np.ndarray, position: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    image = np.zeros(shape, bool)
    image.flat[position] = values
    return image
