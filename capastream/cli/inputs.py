"""From INPUT and its options to a source, and the blocks that condition it."""

from pathlib import Path
from typing import Any

from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.arrays.calibration import load_gains
from capastream.arrays.conditioning import Selection
from capastream.arrays.spec import load_array
from capastream.blocks.channel_selector import ChannelSelector
from capastream.blocks.conditioner import Conditioner
from capastream.blocks.covariance_input import CovarianceInput
from capastream.blocks.covariance_source import CovarianceSource
from capastream.blocks.file_source import FileSource
from capastream.blocks.gnuradio_source import GnuRadioSource
from capastream.blocks.kraken_source import KrakenSource
from capastream.blocks.messages import Covariance, Snapshots
from capastream.blocks.zmq_source import ZmqSource
from capastream.errors import InputError
from capastream.runtime.block import Block, Source

_ADJUSTMENTS = ("channel_map", "conjugate", "mask", "select", "calibration", "heading")


def open_input(name: str, options: dict[str, Any], live: bool) -> tuple[Source, int | None]:
    """The source, and how many items it holds if it is a file."""
    array = load_array(options["array_file"]) if options["array_file"] else None
    rate, covariance = options["rate"], options.get("covariance")
    if not live and not covariance:
        reading = {key: options[key] for key in ("layout", "variable", "checksum")}
        file = FileSource(name, array, rate, paced=options.get("paced", False), **reading)
        file.array = _adjusted(file.array, options)
        return file, file.snapshots
    if array is not None:
        array = _adjusted(array, options)
    elif not live or options["protocol"] != "capastream":
        raise InputError(f"{name} does not describe its array; give one with --array")
    elif any(options.get(key) not in (None, False) for key in _ADJUSTMENTS):
        raise InputError("conditioning a live stream needs its array file; give it with --array")
    if array is not None and covariance and not live:
        paced = options.get("paced", False)
        stack = CovarianceSource(
            name, array, covariance, rate, paced=paced, variable=options["variable"]
        )
        return stack, stack.matrices
    return _live_source(name, array, options), None


def _live_source(name: str, array: Array | None, options: dict[str, Any]) -> Source:
    socket = {key: options[key] for key in ("rate", "socket", "bind", "overflow")}
    if array is None or options["protocol"] == "capastream":
        kind = Covariance if options.get("covariance") else Snapshots
        return ZmqSource(
            name, kind, array=array, follow=options["follow"], keys=options["keys"], **socket
        )
    if options["keys"] and not (options.get("publish") or options.get("control")):
        raise InputError(f"a {options['protocol']} link cannot be encrypted; leave out the keys")
    if options.get("covariance"):
        raise InputError("covariances can be streamed only in capastream's own format")
    if options["protocol"] == "gnuradio":
        return GnuRadioSource(name, array, key=options["key"], **socket)
    return KrakenSource(name, array, overflow=options["overflow"] or "wait")


def _adjusted(array: Array, options: dict[str, Any]) -> Array:
    steps = {key: options[key] for key in ("channel_map", "conjugate", "mask") if options[key]}
    if options["select"]:
        steps["select"] = Selection(*reversed(options["select"]))
    if options.get("calibration"):
        steps["gains"] = load_gains(Path(options["calibration"]), array.wavelength)
    elif options.get("uncalibrated"):
        steps["gains"] = ()
    heading = array.heading_deg if options.get("heading") is None else options["heading"]
    return array.replace(conditioning=replace(array.conditioning, **steps), heading_deg=heading)


def front(source: Source, accumulator: Block) -> list[Block]:
    """The blocks from `source` to its windows."""
    if source.emits is Covariance:
        return [CovarianceInput()]
    # Only a recording or an emulation says beforehand that it selects no channel.
    array = getattr(getattr(source, "scene", source), "array", None)
    selects = array is None or array.conditioning.select is not None
    return [Conditioner(), *[ChannelSelector()] * selects, accumulator]
