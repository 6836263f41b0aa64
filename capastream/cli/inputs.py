"""From INPUT and its options to a source, and the blocks that condition it."""

from os import PathLike
from pathlib import Path
from typing import Any

from capastream.arrays.array import Array
from capastream.arrays.calibration import load_calibration
from capastream.arrays.changes import ArrayChanges
from capastream.arrays.conditioning import Selection
from capastream.arrays.spec import load_array, named_files
from capastream.blocks.messages import Covariance, Snapshots
from capastream.blocks.processing.channel_selector import ChannelSelector
from capastream.blocks.processing.conditioner import Conditioner
from capastream.blocks.processing.covariance_input import CovarianceInput
from capastream.blocks.sources.covariance_file import CovarianceSource
from capastream.blocks.sources.file import FileSource
from capastream.blocks.sources.gnuradio import GnuRadioSource
from capastream.blocks.sources.kraken import KrakenSource
from capastream.blocks.sources.pipe import PipeSource
from capastream.blocks.sources.zmq import ZmqSource
from capastream.cli.options import check_keys, is_endpoint, refuse
from capastream.errors import InputError
from capastream.io.datatypes import SUFFIXES
from capastream.io.pipes import display_name, is_pipe
from capastream.runtime.block import Block, Source


def open_input(options: dict[str, Any], binds: bool = False) -> tuple[Source, int | None]:
    """The source, and how many items it holds if that is known. `binds` is as in `check_keys`."""
    array = load_array(options["array_file"]) if options["array_file"] else None
    changes = ArrayChanges(
        channel_map=options["channel_map"] or (),
        conjugate=options["conjugate"],
        mask=options["mask"] or (),
        select=options["select"] and Selection(*reversed(options["select"])),
        calibration=(path := options.get("calibration")) and load_calibration(Path(path)),
        uncalibrated=options.get("uncalibrated", False),
        heading_deg=options.get("heading"),
    )
    if is_endpoint(options):
        source, length = _endpoint_source(array, changes, options, binds), None
    else:
        refuse("is for an endpoint, and not a file", "socket", "key", "bind", "overflow")
        check_keys(binds=binds, connects=False)
        source, length = _file_source(array, changes, options)
    settings_files = named_files(Path(options["array_file"])) if array else []
    source._reads = [*source._reads, *settings_files, *([Path(path)] if path else [])]
    return source, length


def _file_source(
    array: Array | None, changes: ArrayChanges, options: dict[str, Any]
) -> tuple[Source, int | None]:
    paths, rate = list(map(Path, options["names"])), options["rate"]
    paced, follow = options.get("paced", False), options.get("follow", False)
    if snapshots := options.get("covariance"):
        refuse("is for snapshots, and not --covariance", "datatype", "checksum", "follow")
        if len(paths) > 1:
            raise InputError("covariances hold every node, so they come in one file")
        reading = {key: options[key] for key in ("variable", "layout")}
        array = changes.applied_to(_needed(array, paths[0]))
        stack = CovarianceSource(paths[0], array, snapshots, rate, paced=paced, **reading)
        return stack, stack.matrices
    datatype = options["datatype"]
    if any(is_pipe(path) and (datatype or path.suffix.lower() in SUFFIXES) for path in paths):
        refuse("is not for raw samples in a pipe", "variable", "checksum")
        if options["layout"] == "snapshots-last":
            raise InputError("--layout snapshots-last needs the whole file, and not a pipe")
        array = changes.applied_to(_needed(array, paths[0]))
        return PipeSource(paths, array, rate, datatype=datatype, paced=paced, follow=follow), None
    reading = {key: options[key] for key in ("layout", "variable", "checksum", "datatype")}
    file = FileSource(paths, array, rate, paced=paced, follow=follow, **reading)
    file._change_array(changes)
    return file, None if follow else file.snapshots


def _endpoint_source(
    array: Array | None, changes: ArrayChanges, options: dict[str, Any], binds: bool
) -> Source:
    (name, *others), protocol = options["names"], options["protocol"]
    if others:
        raise InputError("an endpoint brings every node, so it must be the only INPUT")
    refuse("is for a file, and not an endpoint", "layout", "variable", "checksum", "paced")
    if protocol != "gnuradio":
        refuse("is for --format gnuradio, on an endpoint", "key", "datatype")
    socket = {key: options[key] for key in ("rate", "socket", "bind", "overflow")}
    if protocol == "capastream":
        check_keys(binds=binds or options["bind"], connects=not options["bind"])
        kind = Covariance if options.get("covariance") else Snapshots
        source = ZmqSource(
            name, kind, array=array, follow=options["follow"], keys=options["keys"], **socket
        )
        source._change_array(changes)
        return source
    if options["keys"] and not binds:
        raise InputError(f"a {protocol} link cannot be encrypted; leave out the keys")
    check_keys(binds=binds, connects=False)
    if options.get("covariance"):
        raise InputError("covariances can be streamed only in capastream's own format")
    array = changes.applied_to(_needed(array, name))
    if protocol == "gnuradio":
        datatype = options["datatype"] or "cf32_le"
        return GnuRadioSource(name, array, key=options["key"], datatype=datatype, **socket)
    refuse("is for ZeroMQ, and a KrakenSDR speaks plain TCP", "socket", "bind")
    return KrakenSource(name, array, rate=options["rate"], overflow=options["overflow"] or "wait")


def _needed(array: Array | None, name: str | PathLike[str]) -> Array:
    if array is None:
        shown = name if isinstance(name, str) else display_name(Path(name))
        raise InputError(f"{shown} does not describe its array; give one with --array")
    return array


def front(source: Source, accumulator: Block) -> list[Block]:
    """The blocks from `source` to its windows."""
    if source.emits is Covariance:
        return [CovarianceInput()]
    # Only a recording or an emulation says beforehand that it selects no channel.
    array = getattr(getattr(source, "scene", source), "array", None)
    selects = array is None or array.conditioning.select is not None
    return [Conditioner(), *[ChannelSelector()] * selects, accumulator]
