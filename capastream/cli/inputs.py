"""From INPUT and its options to a source, and the blocks that condition it."""

from pathlib import Path

from msgspec import UNSET
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.arrays.calibration import Calibration, load_calibration
from capastream.arrays.changes import ArrayChanges
from capastream.arrays.conditioning import Conditioning, Selection
from capastream.arrays.spec import load_array, named_files
from capastream.blocks.messages import Covariance, Snapshots
from capastream.blocks.processing.channel_selector import ChannelSelector
from capastream.blocks.processing.conditioner import Conditioner
from capastream.blocks.processing.covariance_input import CovarianceInput
from capastream.blocks.sources.covariance_file import CovarianceSource
from capastream.blocks.sources.file import FileSource
from capastream.blocks.sources.pipe import PipeSource
from capastream.cli.checks import refuse
from capastream.cli.settings import Input
from capastream.errors import InputError
from capastream.io.datatypes import SUFFIXES
from capastream.io.pipes import display_name, is_pipe
from capastream.runtime.block import Block, Source
from capastream.runtime.curve import Keys

_EXCERPT = "start", "duration"
_WITH_SAMPLES = "captures", "beams", "publish_beams", *_EXCERPT


def open_input(given: Input, keys: Keys | None = None) -> tuple[Source, int | None]:
    """The source, and how many items it holds if that is known."""
    array = load_array(given.array_file) if given.array_file else None
    changes = ArrayChanges(
        channel_map=given.channel_map or (),
        conjugate=given.conjugate,
        mask=given.mask or (),
        select=None if given.coverage else _selection(given),
        unselected=given.coverage is not None,
        calibration=load_calibration(Path(given.calibration)) if given.calibration else None,
        uncalibrated=given.uncalibrated,
        frequency=given.frequency,
        heading_deg=given.heading,
        elevation_deg=given.elevation,
    )
    if given.covariance:
        unused = "datatype", "checksum", "window", "hop", "record", "snapshots", "position"
        refuse("is for snapshots, and not --covariance", *unused, "pilots", "steer", *_WITH_SAMPLES)
    if given.protocol != "kraken":
        refuse("is for --format kraken", "gain")
    if given.is_endpoint:
        source, length = _endpoint_source(array, changes, given, keys), None
    else:
        refuse("is for an endpoint, and not a file", "socket", "key", "bind", "overflow")
        source, length = _file_source(array, changes, given)
    source.read_paths = [
        *source.read_paths,
        *(named_files(Path(given.array_file)) if given.array_file else []),
        *([Path(given.calibration)] if given.calibration else []),
        *([Path(given.pilots)] if given.pilots else []),
        *(keys._files if keys else []),
    ]
    return source, length


def _selection(given: Input) -> Selection | None:
    if isinstance(given.select, str) or not given.select:
        return None
    ((offset, width),) = given.select
    return Selection(width, offset)


def _file_source(
    array: Array | None, changes: ArrayChanges, given: Input
) -> tuple[Source, int | None]:
    paths = list(map(Path, given.names))
    if given.covariance:
        refuse("is for snapshots, and not a file of covariances", "follow")
        if len(paths) > 1:
            raise InputError("covariances hold every node, so they come in one file")
        stack = CovarianceSource(
            paths[0],
            changes.applied_to(_needed(array, display_name(paths[0]))),
            given.covariance,
            given.rate,
            paced=given.paced,
            variable=given.variable,
            layout=given.layout,
        )
        return stack, stack.matrices
    if any(is_pipe(path) and (given.datatype or path.suffix.lower() in SUFFIXES) for path in paths):
        refuse("is not for raw samples in a pipe", "variable", "checksum", *_EXCERPT)
        if given.layout == "snapshots-last":
            raise InputError("--layout snapshots-last needs the whole file, and not a pipe")
        array = changes.applied_to(_needed(array, display_name(paths[0])))
        pipe = PipeSource(
            paths,
            array,
            given.rate,
            datatype=given.datatype,
            paced=given.paced,
            follow=given.follow,
        )
        return pipe, None
    file = FileSource(
        paths,
        array,
        given.rate,
        paced=given.paced,
        follow=given.follow,
        layout=given.layout,
        variable=given.variable,
        checksum=given.checksum,
        datatype=given.datatype,
        start=given.start,
        duration=given.duration,
    )
    file._change_array(changes)
    return file, None if given.follow else file.snapshots


def _endpoint_source(
    array: Array | None, changes: ArrayChanges, given: Input, keys: Keys | None
) -> Source:
    from capastream.blocks.sources.gnuradio import GnuRadioSource
    from capastream.blocks.sources.kraken import KrakenSource
    from capastream.blocks.sources.zmq import ZmqSource

    name, *others = given.names
    if others:
        raise InputError("an endpoint brings every node, so it must be the only INPUT")
    refuse(
        "is for a file, and not an endpoint", "layout", "variable", "checksum", "paced", *_EXCERPT
    )
    if given.protocol != "gnuradio":
        refuse("is for --format gnuradio, on an endpoint", "key", "datatype")
    if given.protocol == "capastream":
        source = ZmqSource(
            name,
            Covariance if given.covariance else Snapshots,
            array=array,
            rate=given.rate,
            socket=given.socket,
            bind=given.bind,
            overflow=given.overflow,
            follow=given.follow,
            keys=keys,
        )
        source._change_array(changes)
        return source
    if given.covariance:
        raise InputError("covariances can be streamed only in capastream's own format")
    array = changes.applied_to(_needed(array, name))
    if given.protocol == "gnuradio":
        return GnuRadioSource(
            name,
            array,
            given.rate,
            socket=given.socket,
            key=given.key,
            bind=given.bind,
            overflow=given.overflow,
            datatype=given.datatype or "cf32_le",
        )
    refuse("is for ZeroMQ, and a KrakenSDR speaks plain TCP", "socket", "bind")
    return KrakenSource(
        name,
        array,
        rate=given.rate,
        overflow=given.overflow or "wait",
        frequency=given.frequency,
        gain_db=given.gain,
    )


def _needed(array: Array | None, name: str) -> Array:
    if array is None:
        raise InputError(f"{name} does not describe its array; give one with --array")
    return array


def calibration_in_use(given: Input, source: Source, wavelength: float) -> Calibration:
    """The gains and delays that the options, the array file or else the recording give."""
    if given.calibration:
        return replace(load_calibration(Path(given.calibration)), wavelength=wavelength)
    array = load_array(given.array_file) if given.array_file else getattr(source, "array", None)
    steps = Conditioning() if array is None else array.conditioning
    return Calibration(wavelength=wavelength, gains=steps.gains, delays=steps.delays or UNSET)


def positions(given: Input, length: int | None) -> list[Block]:
    """The block that follows a moving station, if there is to be one."""
    if given.position is None:
        refuse("needs --position", "mount")
        return []
    if given.heading is not None:
        refuse("turns the vehicle's heading, which --heading replaces", "mount")
    if "://" in given.position and length is not None and not given.paced:
        raise InputError(
            "gpsd says where the station is now; for a recording, give a log or add --paced"
        )
    from capastream.blocks.processing.position_input import PositionInput

    return [PositionInput(given.position, mount_deg=given.mount, heading_deg=given.heading)]


def front(source: Source, accumulator: Block) -> list[Block]:
    """The blocks from `source` to its windows."""
    if source.emits is Covariance:
        return [CovarianceInput()]
    # Only a recording or an emulation says beforehand that it selects no channel.
    array = getattr(getattr(source, "scene", source), "array", None)
    selects = array is None or array.conditioning.select is not None
    return [Conditioner(), *[ChannelSelector()] * selects, accumulator]
