"""Landsat's quality layers: which pixels are fill, and which are cloud or its shadow."""

from collections.abc import Callable

import numpy as np

Flags = tuple[np.ndarray, np.ndarray]  # fill, obscured


def _all_set(values: np.ndarray, *bits: int) -> np.ndarray:
    wanted = sum(1 << bit for bit in bits)
    return (values & wanted) == wanted


def _collection_2(values: np.ndarray) -> Flags:
    """QA_PIXEL. Bits 1-4: dilated cloud, cirrus, cloud, shadow."""
    return _all_set(values, 0), (values & 0b11110) != 0


def _collection_1(values: np.ndarray) -> Flags:
    """BQA. Bit 4: cloud; 7-8 and 11-12: confidence of shadow and of cirrus."""
    return _all_set(values, 0), _all_set(values, 4) | _all_set(values, 7, 8) | _all_set(
        values, 11, 12
    )


def _collection_1_level_2(values: np.ndarray) -> Flags:
    """pixel_qa. Bit 3: shadow; 5: cloud."""
    return _all_set(values, 0), _all_set(values, 3) | _all_set(values, 5)


def _pre_collection(values: np.ndarray) -> Flags:
    """Landsat 8's first BQA. Bits 12-13 and 14-15: confidence of cirrus and of cloud."""
    return _all_set(values, 0), _all_set(values, 12, 13) | _all_set(values, 14, 15)


def _fmask(values: np.ndarray) -> Flags:
    """0 clear, 1 water, 2 shadow, 3 snow, 4 cloud, 255 fill."""
    if (other := values[(values > 4) & (values != 255)]).size:
        raise ValueError(
            f"the Fmask layer holds {other[0]}, which is not one of its classes 0-4 and 255; "
            "if it packs bits, list the good values with --clear"
        )
    return values == 255, values > 1


RULES: dict[str, Callable[[np.ndarray], Flags]] = {
    "qa_pixel": _collection_2,
    "bqa": _collection_1,
    "pixel_qa": _collection_1_level_2,
    "early_bqa": _pre_collection,
    "fmask": _fmask,
    "cfmask": _fmask,
}


def decode(rule: str, values: np.ndarray) -> Flags:
    return RULES[rule](values.astype(np.uint16))
