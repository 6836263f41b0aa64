"""How I and Q are stored, under SigMF's names for it."""

import re

import numpy as np

from capastream.errors import InputError

SUFFIXES = {
    **dict.fromkeys([".cf32", ".fc32", ".cfile"], "cf32_le"),
    **dict.fromkeys([".cf64", ".fc64"], "cf64_le"),
    **dict.fromkeys([".cs16", ".sc16", ".ci16"], "ci16_le"),
    **dict.fromkeys([".cs8", ".sc8", ".ci8"], "ci8"),
    ".cu8": "cu8",
}


def part_dtype(datatype: str) -> np.dtype:
    """The type of one I or Q."""
    name = datatype.lower()
    if match := re.fullmatch(r"c(f32|f64|[iu]32|[iu]16)_([lb])e|c([iu]8)(?:_[lb]e)?", name):
        kind = match[1] or match[3]
        return np.dtype(f"{'>' if match[2] == 'b' else '<'}{kind[0]}{int(kind[1:]) // 8}")
    if re.match(r"r[fiu]\d", name):
        raise InputError(f"the datatype {datatype!r} is real-valued, and samples must be complex")
    raise InputError(
        f"the datatype {datatype!r:.40} is not a complex one of SigMF's, such as cf32_le, "
        "ci16_le, ci16_be, ci8 or cu8"
    )


def _is_converter_word(part: np.dtype) -> bool:
    return part.kind in "iu" and part.itemsize <= 4


def full_scale(part: np.dtype) -> float | None:
    """The least size that the highest and lowest integers have once they are scaled."""
    return 1 - 2.0 ** (1 - 8 * part.itemsize) if _is_converter_word(part) else None


def as_complex(parts: np.ndarray) -> np.ndarray:
    """Complex64 from I and Q in turn along the last axis, with integers scaled to ±1."""
    with np.errstate(over="ignore"):
        if _is_converter_word(parts.dtype):
            half = 2.0 ** (8 * parts.itemsize - 1)
            middle = half - 0.5 if parts.dtype.kind == "u" else 0.0
            parts = parts.astype(np.float32 if parts.itemsize < 4 else np.float64)
            parts -= middle
            parts /= half
        return np.require(parts, np.float32, ["C", "A"]).view(np.complex64)
