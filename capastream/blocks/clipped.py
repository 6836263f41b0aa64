"""The single samples of a message that have clipped, and the flag and masks that stand for them."""

from typing import TYPE_CHECKING, TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from capastream.dsp.conditioning.clip_detector import masked_with_clipping
from capastream.errors import InputError

if TYPE_CHECKING:
    from capastream.blocks.messages import Snapshots

SnapshotsT = TypeVar("SnapshotsT", bound="Snapshots")

NO_SAMPLES = np.empty((0, 2), np.int64)


class Clipped(msgspec.Struct, frozen=True):
    """Which samples a message's `clipping` flag, and the masks that come with it, are about."""

    samples: np.ndarray
    """Rows of (snapshot index, node), in order."""
    throughout: bool = False
    """Whether the front end flagged the whole message as well."""

    def __post_init__(self) -> None:
        if self.samples.dtype != np.int64 or self.samples.shape[1:] != (2,):
            raise InputError("clipped samples must be int64 rows of (snapshot index, node)")


def without_clipped(message: "Snapshots") -> tuple[list[str], list[int], np.ndarray]:
    """The flags and masks that hold all through a message, and apart, its clipped samples."""
    if (clipped := message.clipped) is None:
        return message.flags, message.masked, NO_SAMPLES
    samples, receivers = clipped.samples, message.stream.array.receivers
    limits = message.index + message.items, receivers
    # A block that renumbered the snapshots or the nodes has left only the flag and masks true.
    if not ((samples >= (message.index, 0)) & (samples < limits)).all():
        return message.flags, message.masked, NO_SAMPLES
    clipping = set(np.flatnonzero(np.bincount(samples[:, 1])).tolist())
    flags = [flag for flag in message.flags if flag != "clipping" or clipped.throughout]
    return flags, [node for node in message.masked if node not in clipping], samples


def with_clipped(message: SnapshotsT, samples: np.ndarray) -> SnapshotsT:
    """The reverse. Flag and masks are set too, for blocks that know nothing of single samples."""
    if not len(samples):
        return message
    return replace(
        message,
        flags=sorted({*message.flags, "clipping"}),
        masked=masked_with_clipping(message.masked, samples[:, 1], message.stream.array.receivers),
        clipped=Clipped(samples, "clipping" in message.flags),
    )
