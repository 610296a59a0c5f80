"""USGS Landsat products: one TIFF per band and an MTL file, in a folder or a tar archive."""

import math
import re
import tarfile
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from gpukit._files.grid import Grid
from gpukit._files.scene import Band, Scene, open_raster
from gpukit._files.text import decode

REFLECTIVE = ("blue", "green", "red", "nir", "swir1", "swir2")
_TM = dict(zip(REFLECTIVE, "123457", strict=True)) | {"thermal": "6"}
_OLI = dict(zip(REFLECTIVE, "234567", strict=True)) | {"coastal": "1", "cirrus": "9"}
_BAND_NUMBERS = {"TM": _TM, "ETM": _TM | {"thermal": "6_VCID_1"}, "OLI": _OLI | {"thermal": "10"}}
_RADIANCE = "W m-2 sr-1 um-1"
# Files made before 2012 name their keys differently.
_OLD_KEYS = {
    r"BAND(\d+)_FILE_NAME": r"FILE_NAME_BAND_\1",
    r"LMAX_BAND(\d+)": r"RADIANCE_MAXIMUM_BAND_\1",
    r"LMIN_BAND(\d+)": r"RADIANCE_MINIMUM_BAND_\1",
    r"QCAL(MAX|MIN)_BAND(\d+)": r"QUANTIZE_CAL_\1_BAND_\2",
    r"ACQUISITION_DATE": "DATE_ACQUIRED",
    r"(.*_BAND_6)([12])": r"\1_VCID_\2",
}
_MAX_MTL_BYTES = 5_000_000


def is_mtl(name: str) -> bool:
    name = PurePosixPath(name).name
    return name.lower().endswith("mtl.txt") and not name.startswith(".")


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith((".tar", ".tar.gz", ".tgz"))


@dataclass(frozen=True)
class Metadata:
    source: str
    values: dict[str, str]

    @classmethod
    def parse(cls, source: str, content: bytes) -> "Metadata":
        text, _ = decode(content)
        entries, group = [], ""
        for line in text.replace("\0", "").splitlines():
            key, _, value = (part.strip().strip("\"'") for part in line.partition("="))
            for old, new in _OLD_KEYS.items():
                key = match.expand(new) if (match := re.fullmatch(old, key)) else key
            group = value if key == "GROUP" else group
            entries.append((group, key, value))
        # A Level 2 file goes on to repeat its keys, with the values of the Level 1 product.
        level_2 = any(k == "PROCESSING_LEVEL" and v.startswith("L2") for _, k, v in entries)
        own = [(k, v) for group, k, v in entries if not (level_2 and group.startswith("LEVEL1_"))]
        return cls(source, {key: value for key, value in reversed(own) if value})

    def text(self, key: str) -> str:
        if key not in self.values:
            raise ValueError(f"{self.source} lacks the key {key}")
        return self.values[key]

    def number(self, key: str) -> float:
        text = self.text(key)
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
            raise ValueError(f"{self.source}: {key} must be a number; got {text!r}")
        return float(text)

    def has(self, prefix: str) -> bool:
        return any(key.startswith(prefix) for key in self.values)


def open_product(path: Path) -> Scene:
    """The scene in a folder, in an archive, or beside an MTL file."""
    metadata, files = _archive(path) if is_archive(path) else _folder(path)
    stem = PurePosixPath(metadata.source).name[: -len("mtl.txt")].rstrip("_.")
    sensor = re.split("[_+]", metadata.text("SENSOR_ID"))[0]
    if sensor not in _BAND_NUMBERS:
        raise ValueError(f"{path} is from the sensor {sensor}; gpukit reads TM, ETM+ and OLI")

    def ending(suffix: str) -> str | None:
        return files.get(f"{stem}_{suffix}.tif".lower())

    # Before Collection 2, a Level 2 product kept the MTL file of its Level 1 source.
    early_level_2 = any(ending(f"sr_band{n}") for n in range(1, 8))
    bands = {}
    for name, number in _BAND_NUMBERS[sensor].items():
        try:
            if not early_level_2:
                bands[name] = _band(metadata, files, name, number)
            elif file := ending(f"sr_band{number}"):
                bands[name] = Band(name, file, 1, 1e-4, 0, (-9999,), 20000, "surface reflectance")
            else:
                raise ValueError(f"the file {stem}_sr_band{number}.tif is missing")
        except ValueError as error:
            bands[name] = Band(name, "", problem=str(error))

    readable = [band for band in bands.values() if not band.problem]
    if not readable:
        raise ValueError(bands["red"].problem)
    with open_raster(readable[0].path) as first:
        grid, block, dtype = Grid.of(first), first.block_shapes[0], first.dtypes[0]
    bands |= {band.name: _as_stored(band, grid) for band in readable}

    layers = {rule: ending(rule) for rule in ("pixel_qa", "cfmask", "qa_pixel")}
    named = files.get(metadata.values.get("FILE_NAME_QUALITY_L1_PIXEL", "").lower())
    bqa = files.get(metadata.values.get("FILE_NAME_BAND_QUALITY", "").lower()) or ending("bqa")
    layers["qa_pixel"] = named or layers["qa_pixel"]
    layers["bqa" if metadata.has("COLLECTION_NUMBER") else "early_bqa"] = bqa
    quality = next(((file, rule) for rule, file in layers.items() if file), None)
    if quality and (problem := _as_stored(Band("quality", quality[0]), grid).problem):
        raise ValueError(f"{path}: {problem}")
    clouds = "cloud, shadow and fill from its quality band" if quality else "no quality band"
    return Scene(
        path=path,
        name=stem or path.name,
        files=(path,) if is_archive(path) else tuple(map(Path, files.values())),
        grid=grid,
        block=block,
        dtype=dtype,
        bands=tuple(bands[name] for name in REFLECTIVE),
        other_bands=tuple(band for name, band in bands.items() if name not in REFLECTIVE),
        quality=quality,
        date=metadata.text("DATE_ACQUIRED"),
        sensor=sensor,
        notes=(f"Landsat {sensor}, read as {readable[0].units}; {clouds}",),
    )


def _folder(path: Path) -> tuple[Metadata, dict[str, str]]:
    folder = path if path.is_dir() else path.parent
    files = {file.name.lower(): str(file) for file in folder.absolute().iterdir() if file.is_file()}
    mtl = Path(_only_mtl(path, list(files.values()))) if path.is_dir() else path
    with mtl.open("rb") as file:
        return Metadata.parse(str(mtl), file.read(_MAX_MTL_BYTES)), files


def _archive(path: Path) -> tuple[Metadata, dict[str, str]]:
    """Members are read in place, through GDAL; nothing is unpacked."""
    try:
        with tarfile.open(path) as archive:
            names = [member.name for member in archive.getmembers() if member.isfile()]
            mtl = _only_mtl(path, names)
            member = archive.extractfile(mtl)
            content = member.read(_MAX_MTL_BYTES) if member else b""
    except (tarfile.TarError, EOFError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"cannot read {path}: it is truncated or damaged ({reason})") from None
    inside = (PurePosixPath(name) for name in names)
    files = {name.name.lower(): f"/vsitar/{path.absolute()}/{name}" for name in inside}
    return Metadata.parse(f"{path}/{mtl}", content), files


def _only_mtl(path: Path, names: list[str]) -> str:
    found = [name for name in names if is_mtl(name)]
    if len(found) != 1:
        raise ValueError(f"{path} must hold one MTL file (*_MTL.txt); it has {len(found)}")
    return found[0]


def _band(metadata: Metadata, files: dict[str, str], name: str, number: str) -> Band:
    level_2 = metadata.values.get("PROCESSING_LEVEL", "").startswith("L2")
    if level_2 and name == "thermal":
        number = f"ST_B{number.split('_')[0]}"
    file = metadata.text(f"FILE_NAME_BAND_{number}")
    if file.lower() not in files:
        raise ValueError(f"the file {file}, for the {name} band, is missing")

    def linear(quantity: str) -> tuple[float, float]:
        scale, offset = (metadata.number(f"{quantity}_{k}_BAND_{number}") for k in ("MULT", "ADD"))
        return scale, offset

    if level_2:
        quantity = "TEMPERATURE" if name == "thermal" else "REFLECTANCE"
        (scale, offset), units = (
            linear(quantity),
            "K" if name == "thermal" else "surface reflectance",
        )
    elif name != "thermal" and (metadata.has("REFLECTANCE_MULT") or metadata.has("COLLECTION_N")):
        sun = math.sin(math.radians(metadata.number("SUN_ELEVATION")))
        if sun <= 0:
            raise ValueError(f"the sun is below the horizon, so the {name} band has no reflectance")
        scale, offset = (value / sun for value in linear("REFLECTANCE"))
        units = "top-of-atmosphere reflectance"
    elif metadata.has("RADIANCE_MULT"):
        (scale, offset), units = linear("RADIANCE"), _RADIANCE
    else:
        keys = ("RADIANCE_MAXIMUM", "RADIANCE_MINIMUM", "QUANTIZE_CAL_MAX", "QUANTIZE_CAL_MIN")
        high, low, top, bottom = (metadata.number(f"{key}_BAND_{number}") for key in keys)
        scale = (high - low) / (top - bottom)
        offset, units = low - scale * bottom, _RADIANCE
    top_key = f"QUANTIZE_CAL_MAX_BAND_{number}"
    saturation = metadata.number(top_key) if top_key in metadata.values else None
    return Band(name, files[file.lower()], 1, scale, offset, (0,), saturation, units)


def _as_stored(band: Band, grid: Grid) -> Band:
    """The band with what its own file declares."""
    try:
        with open_raster(band.path) as dataset:
            if Grid.of(dataset) != grid:
                raise ValueError(f"the {band.name} band is not on the grid of the others")
            declared = () if dataset.nodata is None else (dataset.nodata,)
    except ValueError as error:
        return replace(band, problem=str(error))
    return replace(band, fills=tuple({*band.fills, *declared}))
