"""What a cluster's worker does with a run of windows.

The scheduler imports this file too, so the blocks and their compiler load only once it is called.
"""

from dataclasses import dataclass
from typing import Any

from capastream._version import __version__
from capastream.errors import InputError


@dataclass
class Batch:
    recovery: dict[str, Any]
    scanner: dict[str, Any]
    """The two blocks' settings."""
    windows: list[list[Any]]
    """`Kernel` messages in the wire format."""
    lead_in: int
    """How many of them only bring the snapshots that the others build on."""
    version: str = __version__


def estimate_batch(batch: Batch) -> list[list[Any]]:
    """The batch's `Update` messages, in the wire format."""
    from threadpoolctl import threadpool_limits

    from capastream.blocks.processing.eigen_recovery import EigenRecovery
    from capastream.blocks.processing.scanner import MusicScanner
    from capastream.blocks.window_messages import STEERED_BEAMS, Kernel
    from capastream.runtime.wire import decode, encode

    if batch.version != __version__:
        raise InputError(f"a worker has capastream {__version__}; install {batch.version} on it")
    with threadpool_limits(1):
        windows = (decode(frames, Kernel) for frames in batch.windows)
        scanner, settings = MusicScanner(**batch.scanner), dict(batch.recovery)
        if settings.get("steered_beams") is None:
            settings["steered_beams"] = STEERED_BEAMS in scanner.input_options
        recovery = EigenRecovery(**settings)
        return list(map(encode, scanner.process(recovery.process(windows)[batch.lead_in :])))
