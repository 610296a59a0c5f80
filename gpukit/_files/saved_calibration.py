"""The JSON form of a calibration. docs/formats.md describes it."""

import base64
import json
import math
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from cpu_fallback.status import Status
from gpukit._arrays import to_host
from gpukit._calibration.result import BAND_COLUMNS, FAILURES, Calibration
from gpukit._files.atomic import atomic_path
from gpukit._labels import Labels

FORMAT, VERSION = "gpukit-calibration", 1
_MAX_PIXELS = 2**33


def write(calibration: Calibration, path: str | os.PathLike[str]) -> None:
    columns = {name: to_host(getattr(calibration, name)) for name in BAND_COLUMNS}
    targets, invariant = to_host(calibration.targets), to_host(calibration.invariant)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "status": calibration.status.name,
        "bands": calibration.bands,
        "band_status": [Status(code).name for code in to_host(calibration.band_status)],
        **{k: [x if math.isfinite(x) else None for x in v.tolist()] for k, v in columns.items()},
        "df": calibration.df,
        "dtype": columns["gain"].dtype.name,
        "nodata": calibration.nodata,
        "counts": dict(calibration.counts),
        "method": calibration.method,
        "replicates": calibration.replicates,
        "seed": calibration.seed,
        "engine": calibration.engine,
        "metadata": calibration.metadata,
        "shape": invariant.shape,
        "targets": np.argwhere(targets).tolist(),
        "invariant": base64.b64encode(zlib.compress(np.packbits(invariant).tobytes())).decode(),
    }
    entries = (f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items())
    text = "{\n" + ",\n".join(entries) + "\n}\n"
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8")


def read(path: str | os.PathLike[str]) -> Calibration:
    with Path(path).open("rb") as file:
        start = file.read(4096)
        is_object = start.lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"{")
        content = start + file.read() if is_object else start
    try:
        document = json.loads(content)
    except ValueError as error:
        raise ValueError(f"{path} is not a saved calibration: it is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{path} is not a saved calibration: it lacks "format": "{FORMAT}"')
    if not isinstance(document.get("version"), int | float):
        raise ValueError(f"{path} is damaged: its version must be a number")
    if document["version"] != VERSION:
        raise ValueError(
            f"{path} has format version {document['version']}, and this gpukit reads "
            f"version {VERSION}; upgrade gpukit"
        )
    try:
        return _from_document(document)
    except KeyError as error:
        raise ValueError(
            f"{path} is damaged: it lacks, or has no such status as, {error}"
        ) from None
    except (TypeError, ValueError, IndexError, zlib.error) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _from_document(document: dict[str, Any]) -> Calibration:
    bands = tuple(map(str, document["bands"]))
    dtype = "float32" if document["dtype"] == "float32" else "float64"
    arrays = {name: np.array(document[name], dtype=dtype) for name in BAND_COLUMNS}
    arrays["band_status"] = np.array([Status[name] for name in document["band_status"]], np.uint8)
    for name, values in arrays.items():
        if values.shape != (len(bands),):
            raise ValueError(f"{name} must have one value for each of {len(bands)} bands")

    has_line = ~np.isin(arrays["band_status"], FAILURES)
    if not np.isfinite(arrays["gain"] + arrays["offset"])[has_line].all():
        raise ValueError("a calibrated band has no gain or offset")

    height, width = map(int, document["shape"])
    if not 0 < height * width <= _MAX_PIXELS:
        raise ValueError(f"its shape is {height} x {width}")
    packed = zlib.decompressobj().decompress(
        base64.b64decode(document["invariant"]), -(-height * width // 8)
    )
    invariant = np.unpackbits(np.frombuffer(packed, np.uint8))[: height * width]
    targets = np.zeros((height, width), bool)
    targets[tuple(np.array(document["targets"], int).reshape(-1, 2).T)] = True
    subject_fill, reference_fill = (None if v is None else float(v) for v in document["nodata"])
    return Calibration._build(
        Labels(),
        **arrays,
        **{key: document[key] for key in ("df", "method", "replicates", "seed", "engine")},
        targets=targets,
        invariant=invariant.reshape(height, width).astype(bool),
        status=Status[document["status"]],
        bands=bands,
        counts={reason: int(count) for reason, count in dict(document["counts"]).items()},
        nodata=(subject_fill, reference_fill),
        metadata=dict(document["metadata"]),
    )
