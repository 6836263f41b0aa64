"""Samples with no header."""

import numpy as np

from capastream.errors import InputError
from capastream.io.datatypes import Datatype
from capastream.io.matrix import Layout, Matrix
from capastream.io.recording import Recording
from capastream.io.spans import Span


def raw_recording(
    span: Span, datatype: Datatype, channels: int, name: object, layout: Layout | None = None
) -> Recording:
    """One snapshot after another, or with "snapshots-last", one whole channel after another."""
    length, spare = divmod(span.size, datatype.size * channels)
    by_channel = layout == "snapshots-last" and channels > 1
    if spare and by_channel:
        raise InputError(
            f"{span.size} bytes are not {channels} channels of one length; it is truncated, or "
            "the array file or `datatype=` is wrong"
        )
    shape = (channels, length) if by_channel else (length, channels)
    parts = Matrix.stored(span, datatype.part, (*shape, datatype.parts))

    def read(start: int, stop: int) -> np.ndarray:
        samples = datatype.samples(parts.cut(int(by_channel), start, stop))[..., 0]
        return samples.T if by_channel else samples

    warnings = [cut_short(name, length, spare, channels)] if spare else []
    return Recording(
        None,
        channels,
        length,
        read,
        full_scale=datatype.full_scale,
        warnings=warnings,
        real=datatype.real,
    )


def cut_short(name: object, length: int, spare: int, channels: int) -> str:
    return (
        f"{name} is truncated: reading its {length} whole snapshots, but not the last {spare} "
        f"bytes. If it should be whole, check its datatype, and that its channels number {channels}"
    )
