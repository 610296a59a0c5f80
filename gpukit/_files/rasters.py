"""Finding and opening scenes, whatever form they take, and pairing their bands."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags

from gpukit._calibration.fill import detect_fill
from gpukit._files import landsat
from gpukit._files.grid import Grid
from gpukit._files.scene import Band, Scene, open_raster

RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".img", ".jp2")
PRODUCT_TAG = "GPUKIT_PRODUCT"
_DATE_TAGS = ("ACQUISITION_DATE", "DATE_ACQUIRED", "ACQUISITIONDATETIME", "SENSING_TIME", "DATE")
_PROBE_VALUES, _PROBE_ROWS = 8_000_000, 32


def find_scenes(paths: Sequence[Path]) -> list[Path]:
    """The paths, with each folder of scenes replaced by the scenes in it."""
    found = []
    for path in paths:
        if not path.exists():
            raise ValueError(f"{path} does not exist")
        if not path.is_dir() or len(_mtl_files(path)) == 1:
            found.append(path)
        elif inside := _mtl_files(path) or [e for e in sorted(path.iterdir()) if _is_scene(e)]:
            found += inside
        else:
            raise ValueError(f"{path} holds no scenes: no rasters, MTL files or tar archives")
    return list({path.resolve(): path for path in found}.values())


def open_scene(path: Path, nodata: float | str | None = "auto") -> Scene:
    """`nodata` is a fill value besides any that is declared: a number, None, or "auto"."""
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    if path.is_dir() or landsat.is_archive(path) or landsat.is_mtl(path.name):
        scene = landsat.open_product(path)
    else:
        scene = _open_file(path)
    if nodata == "auto":
        declared = scene.sensor or (scene.nodata is not None and len(scene.bands) == 1)
        nodata = None if declared else _undeclared_fill(scene)
        if nodata is not None:
            note = f"{nodata:g} looks like undeclared fill, and is left out (see --nodata)"
            scene = replace(scene, notes=(*scene.notes, note))
    if nodata is None:
        return scene
    return replace(
        scene, bands=tuple(replace(b, fills=(*b.fills, float(nodata))) for b in scene.bands)
    )


def select_bands(scene: Scene, wanted: Sequence[str] | None) -> Scene:
    """The scene with the bands named or, in a file, numbered from 1; by default all."""
    if not wanted:
        return scene.with_bands(scene.bands)
    known = {} if scene.sensor else {str(k): band for k, band in enumerate(scene.bands, 1)}
    known |= {band.name.lower(): band for band in scene.bands + scene.other_bands}
    for name in wanted:
        if name.lower() not in known:
            names = ", ".join(band.name for band in scene.bands + scene.other_bands)
            raise ValueError(f"{scene.path} has no band {name!r}; it has {names}")
    return scene.with_bands([known[name.lower()] for name in wanted])


def match_bands(scene: Scene, names: Sequence[str], other: object) -> Scene:
    """The scene with its bands in the order of `names`, which are those of `other`."""
    ours, theirs = [_plain(band.name) for band in scene.bands], list(map(_plain, names))
    if len(ours) != len(theirs):
        raise ValueError(
            f"{scene.path} has {len(ours)} bands and {other} has {len(theirs)}; "
            "choose the same ones with --bands"
        )
    numbered = any(name.isdecimal() for name in ours + theirs)
    if sorted(ours) == sorted(set(theirs)) and not numbered:
        return scene.with_bands([scene.bands[ours.index(name)] for name in theirs])
    for mine, wanted in zip(ours, theirs, strict=True):
        if mine != wanted and {mine, wanted} <= set(landsat.REFLECTIVE):
            raise ValueError(
                f"{scene.path} has a {mine} band where {other} has {wanted}; see --bands"
            )
    if ours == theirs or numbered:
        return scene
    pairs = ", ".join(
        f"{band.name} with {name}" for band, name in zip(scene.bands, names, strict=True)
    )
    return replace(scene, notes=(*scene.notes, f"its bands pair with {other} by position: {pairs}"))


def _plain(name: str) -> str:
    """B02, b2 and SR_B2 are one name; "band 2" is only a position."""
    return re.sub(r"^(?:sr_)?(b)0*(?=\d)|^band (?=\d+$)", r"\1", name.lower())


def is_map(path: Path) -> bool:
    """Whether it is a map that a command wrote, and so no scene."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return False
    with open_raster(str(path)) as dataset:
        return dataset.tags().get(PRODUCT_TAG) in ("trend", "change")


def _mtl_files(folder: Path) -> list[Path]:
    return sorted(file for file in folder.iterdir() if landsat.is_mtl(file.name))


def _is_scene(entry: Path) -> bool:
    if entry.name.startswith("."):
        return False
    if entry.is_dir():
        return len(_mtl_files(entry)) == 1
    return landsat.is_archive(entry) or entry.suffix.lower() in RASTER_SUFFIXES


def _open_file(path: Path) -> Scene:
    with open_raster(str(path)) as dataset:
        if not dataset.count or "complex" in dataset.dtypes[0]:
            raise ValueError(f"{path} holds no bands of real numbers")
        # GDAL calls the fourth of four byte bands alpha by default, though it is often infrared.
        alpha = dataset.colorinterp[-1] == ColorInterp.alpha
        if is_mask := alpha and not dataset.descriptions[-1]:
            shape = (min(dataset.height, 256), min(dataset.width, 256))
            levels = dataset.read(dataset.count, out_shape=shape)
            is_mask = bool(np.isin(levels, (0, 255, 65535)).mean() > 0.95)
        bands = tuple(
            Band(
                name=(dataset.descriptions[k] or "").strip() or str(k + 1),
                path=str(path.absolute()),
                index=k + 1,
                scale=dataset.scales[k],
                offset=dataset.offsets[k],
                fills=() if dataset.nodatavals[k] is None else (dataset.nodatavals[k],),
                units=dataset.units[k] or "",
            )
            for k in range(dataset.count - is_mask)
        )
        flags = dataset.mask_flag_enums[0]
        tags = {k.upper(): v for k, v in (dataset.tags(ns="IMAGERY") | dataset.tags()).items()}
        return Scene(
            path=path,
            name=path.stem,
            files=tuple(file for file in map(Path, dataset.files) if file.exists()) or (path,),
            grid=Grid.of(dataset),
            block=dataset.block_shapes[0],
            dtype=np.result_type(*dataset.dtypes).name,
            bands=bands,
            has_mask=MaskFlags.per_dataset in flags and (is_mask or MaskFlags.alpha not in flags),
            nodata=dataset.nodata,
            date=next((tags[key] for key in _DATE_TAGS if key in tags), None),
        )


def _undeclared_fill(scene: Scene) -> float | None:
    """Looked for in the stored numbers: all of a small scene, three strips of a large one."""
    height, width = scene.grid.height, scene.grid.width
    bands = [
        replace(band, scale=1, offset=0) for band in scene.bands[:: 1 + len(scene.bands) // 16]
    ]
    rows = [slice(0, height)]
    if height * width * len(bands) > _PROBE_VALUES and height > 3 * _PROBE_ROWS:
        rows = [slice(r, r + _PROBE_ROWS) for r in (0, height // 2, height - _PROBE_ROWS)]
    strips = [scene.with_bands(bands).read((span, slice(0, width))).values for span in rows]
    # Zero is a real value in a single band of floats, such as rainfall or an index.
    in_runs = len(bands) > 1 or np.dtype(scene.dtype).kind == "u"
    return detect_fill(np.concatenate(strips, axis=1), zero="runs" if in_runs else "never")
