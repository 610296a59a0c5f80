"""A fitted calibration."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from array_api_compat import array_namespace
from scipy import special

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import (
    as_array,
    declared_fill,
    device_of,
    float_width,
    is_labelled,
    move,
    to_float,
    to_host,
    unmask,
)
from gpukit._calibration.estimate import STRONGLY_RELATED
from gpukit._calibration.grow import RELATED
from gpukit._calibration.inputs import band_dimension
from gpukit._calibration.screen import equals
from gpukit._checks import between
from gpukit._result import Result, bare, output
from gpukit._text import Text, table

BAND_COLUMNS = ("gain", "gain_se", "offset", "offset_se", "scale", "correlation")
FAILURES = (Status.TOO_FEW, Status.CONSTANT, Status.NO_RELATION)
_WHY_NO_LINE = {
    Status.CONSTANT: "is constant",
    Status.TOO_FEW: "has no data",
    Status.NO_RELATION: "has no linear relation between the scenes",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calibration(Result):
    """reference ≈ offset + gain * subject, for each band.

    Attributes
    ----------
    status : Status
        Of the pair. With NO_RELATION, TOO_FEW or CONSTANT there is no calibration, and `message`
        says why.
    gain, offset, gain_se, offset_se : (band,)
        NaN for a band that has no line; `band_status` says why.
    df : int
        Degrees of freedom of the errors, for `conf_int`.
    scale, correlation : (band,)
        The standard deviation of the residuals of the pixels fitted, and the correlation between
        the scenes on the unchanged pixels.
    invariant, targets : (y, x) bool
        Every usable pixel that agrees with the lines, and the best few of each stratum.
    counts : dict
        The pixels examined, or your own targets, by reason: total, masked, missing, saturated
        and usable.
    nodata : (subject, reference)
        The fill values, declared or detected.
    bands, method, replicates, seed, engine
    metadata : dict
        Any JSON values to save with it. The command line records its inputs here.
    """

    gain: Array = output("gain", "band", batched=False)
    gain_se: Array = output("standard error of the gain", "band", batched=False)
    offset: Array = output("offset", "band", batched=False, units="{reference}")
    offset_se: Array = output(
        "standard error of the offset", "band", batched=False, units="{reference}"
    )
    scale: Array = output("scale of the residuals", "band", batched=False, units="{reference}")
    correlation: Array = output("correlation on unchanged pixels", "band", batched=False)
    band_status: Array = output("outcome for the band", "band", batched=False)
    targets: Array = output("stratified targets")
    invariant: Array = output("pixels that agree with the calibration")
    status: Status
    df: int
    bands: tuple[str, ...]
    counts: Mapping[str, int]
    nodata: tuple[float | None, float | None]
    method: str
    replicates: int
    seed: int
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def message(self) -> str:
        """Why there is no calibration, or what to know about this one; empty if all is well."""
        if self.status is Status.NO_RELATION:
            found = ", ".join(f"{r:.2f}" for r in to_host(self.correlation))
            return (
                f"the scenes have no usable linear relation: on the pixels that agree best, the "
                f"bands correlate at {found}, where one must reach {STRONGLY_RELATED} and half "
                f"must reach {RELATED}; try a reference from the same season"
            )
        if self.status is Status.TOO_FEW:
            return (
                "too few usable pixels: {usable:,} of {total:,} ({masked:,} masked, {missing:,} "
                "missing or fill, {saturated:,} saturated)".format(**self.counts)
            )
        statuses = zip(self.bands, to_host(self.band_status).tolist(), strict=True)
        notes = [f"band {name} {_WHY_NO_LINE[s]}" for name, s in statuses if s in _WHY_NO_LINE]
        if self.status is Status.NOT_CONVERGED:
            notes.append("the selection of pixels did not settle, so treat the gains with care")
        return "; ".join(notes)

    def apply(self, image: Any, *, dim: Hashable | None = None) -> Array:
        """offset + gain * image, as floats, with NaN for missing pixels and the subject's fill."""
        if self.status in FAILURES:
            raise ValueError(f"there is no calibration to apply: {self.message}")
        values, dim = unmask(as_array(image, "image")), band_dimension(image, dim)
        axis = 0 if dim is None else image.dims.index(dim)
        shape = [1] * values.ndim
        if values.ndim != 2 or len(self.bands) > 1:
            if values.ndim == 0 or values.shape[axis] != len(self.bands):
                raise ValueError(
                    f"image must have the calibration's {len(self.bands)} bands on its first "
                    f"axis; got shape {tuple(values.shape)}"
                )
            shape[axis] = -1
        order = self._order_of(image, dim)
        xp, width = array_namespace(values), float_width(values)
        gain, offset = (
            to_host(a).astype(width)[order].reshape(shape) for a in (self.gain, self.offset)
        )
        like = getattr(values, "_meta", values)  # for Dask, the type of its chunks
        with device_of(like):
            calibrated = to_float(values, width) * move(gain, like) + move(offset, like)
            missing = ~xp.isfinite(calibrated)
            for fill in (self.nodata[0], declared_fill(image)):
                missing = missing if fill is None else missing | equals(values, fill)
            calibrated = xp.where(missing, xp.nan, calibrated)
        return self._labelled_like(image, calibrated) if is_labelled(image) else calibrated

    def conf_int(self, level: float = 0.95) -> Array:
        """Confidence intervals (band, 2, 2): for the offset then the gain, lower then upper."""
        quantile = float(special.stdtrit(self.df, (1 + between("level", level, 0, 1)) / 2))
        xp = array_namespace(bare(self.gain))
        with device_of(bare(self.gain)):
            value = xp.stack([bare(self.offset), bare(self.gain)], axis=1)
            margin = quantile * xp.stack([bare(self.offset_se), bare(self.gain_se)], axis=1)
            bounds = xp.stack([value - margin, value + margin], axis=2)
        labels = self._labels.with_axes(term=["offset", "gain"], bound=["lower", "upper"])
        return labels.wrap("conf_int", bounds, ("band", "term", "bound"), batched=False)

    def summary(self) -> str:
        """A table of gains and offsets with their errors."""
        lines = [f"Calibration ({self.method}, {self.engine} engine): {self.status.name}"]
        if self.status not in FAILURES:
            usable, total = self.counts["usable"], self.counts["total"]
            targets = int(to_host(self.targets).sum())
            lines.append(f"{usable:,} of {total:,} pixels usable, {targets} targets")
            digits = ("#.5g", ".2g", ".5g", ".2g", ".3g", ".3f")
            columns = [
                [format(value, spec) for value in to_host(getattr(self, name)).tolist()]
                for name, spec in zip(BAND_COLUMNS, digits, strict=True)
            ]
            header = ["band", "gain", "se", "offset", "se", "residual sd", "correlation"]
            lines += ["", table(header, zip(self.bands, *columns, strict=True))]
        return Text("\n".join([*lines, self.message]).strip())

    def plot(self, subject: Any, reference: Any) -> Any:
        """A matplotlib Figure: the scenes before and after, the targets, and each band's line."""
        from gpukit._plots.calibration import calibration_figure

        return calibration_figure(self, subject, reference)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it all as versioned JSON, atomically."""
        from gpukit._files.saved_calibration import write

        write(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        """Read what `save` or `gpukit calibrate` wrote. Its arrays are NumPy's."""
        from gpukit._files.saved_calibration import read

        return read(path)

    def _order_of(self, image: Any, dim: Hashable | None) -> list[int]:
        """Which of our bands each of the image's is: by name if it has ours, else by position."""
        names = list(map(str, image[dim].values)) if dim and dim in image.coords else []
        if sorted(names) == sorted(set(self.bands)):
            return [self.bands.index(name) for name in names]
        return list(range(len(self.bands)))

    def _labelled_like(self, image: Any, values: Array) -> Any:
        result = image.copy(data=values)
        stale = ("units", "scale_factor", "add_offset", "_FillValue", "valid_range", "nodata")
        result.attrs = {key: value for key, value in image.attrs.items() if key not in stale}
        if "reference" in self._labels.units:
            result.attrs["units"] = self._labels.units["reference"]
        result.encoding = {k: v for k, v in image.encoding.items() if k == "grid_mapping"}
        return result
