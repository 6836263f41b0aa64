"""The flowgraph behind `demo` and `track`, with its outputs."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext

from capastream.blocks.messages import Covariance
from capastream.blocks.processing.accumulator import HOP, WINDOW, KernelAccumulator
from capastream.blocks.processing.beam_steerer import BeamSteerer
from capastream.blocks.processing.tracker import Tracker
from capastream.blocks.sinks.gnuradio import GnuRadioSink
from capastream.blocks.sinks.sigmf import Recorder
from capastream.blocks.sinks.zmq import ZmqSink
from capastream.cli import inputs, reloading, settings_file
from capastream.cli.pipeline import band_finder, estimator, printer, run
from capastream.cli.settings import Estimation, Monitoring, Streaming
from capastream.cli.station import Station, connect_beams, controls_token
from capastream.cores import usable_cores
from capastream.dsp.channelizer.coverage import Coverage
from capastream.dsp.common.snapshots import DEFAULT_RATE
from capastream.dsp.covariance.durations import seconds_in
from capastream.dsp.covariance.window import SUBWINDOWS
from capastream.monitor.control import ControlServer
from capastream.monitor.dashboard import Dashboard
from capastream.monitor.history import HistoryLog
from capastream.monitor.live_view import LiveView
from capastream.monitor.pace import PaceWatch
from capastream.runtime.block import Block, Source
from capastream.runtime.curve import Keys
from capastream.runtime.flowgraph import Flowgraph

_SPECTRUM_SECONDS = 0.25
# A second process takes most of a second to start, and saves some milliseconds on each update.
_LONG_RUN_UPDATES = 200


def stream(
    source: Source,
    title: str,
    given: Streaming,
    estimation: Estimation,
    monitoring: Monitoring,
    keys: Keys | None,
    length: int | None = None,
    coverage: Coverage | None = None,
    table_every: float = 0.0,
    positions: Sequence[Block] = (),
    is_steered: bool = False,
) -> None:
    """Track what `source` gives, with every output that the options ask for.

    One that `is_steered` takes a `BeamSteerer`'s patterns itself.
    """
    graph, log = Flowgraph("inproc" if given.transport == "auto" else given.transport), None
    if given.log_file:
        log = HistoryLog(given.log_file, max_bytes=int(1e6 * given.log_size))
    station = Station(monitoring, graph, outputs=[given.record, given.log_file])
    first_id = max(each.next_id if each else 1 for each in (log, station.history))
    tracker = Tracker(coast=given.coast, first_id=first_id)
    spectrum = _SPECTRUM_SECONDS if given.dashboard else False
    if coverage is None:
        window = WINDOW if given.window is None else given.window
        has_pilots = estimation.pilots is not None
        accumulator = KernelAccumulator(
            window, given.hop, head_start=True, keep_snapshots=has_pilots
        )
        blocks = [*inputs.front(source, accumulator), *estimator(estimation, spectrum)]
        if estimation.scheduler is None and _repays_a_process(source, given, length):
            graph.place(blocks[-1], "process")
    else:
        blocks = band_finder(coverage, estimation, given.window, given.hop, spectrum)
    graph.connect(source, *positions, *blocks, tracker)

    watched = sys.stdout.isatty() and (length is None or given.paced)
    live = watched and not (given.as_json or given.plain)
    output = LiveView(graph) if live else printer(given.as_json, table_every)
    graph.connect(tracker, output)
    if log:
        graph.connect(tracker, log)
    if given.record:
        graph.connect([source, *positions][-1], Recorder(given.record, overwrite=given.overwrite))
    station.connect(tracker, source, positions)
    connect_beams(monitoring, graph, [source, *blocks, tracker])
    if given.publish and given.publish_format == "gnuradio":
        graph.connect(tracker, GnuRadioSink(given.publish, socket="pub"))
    elif given.publish:
        graph.connect(tracker, ZmqSink(given.publish, socket="pub", keys=keys))
    if is_steered:
        graph.connect(tracker, BeamSteerer(), source["patterns"])
    elif given.steer:
        graph.connect(tracker, BeamSteerer(), ZmqSink(given.steer, socket="pub", keys=keys))
    if given.dashboard:
        scene = getattr(source, "scene", None)
        token = controls_token(monitoring, source)
        page = Dashboard(graph, given.dashboard, title=title, scene=scene, token=token)
        graph.connect(tracker, page)
    control = ControlServer(graph, given.control, keys=keys) if given.control else nullcontext()
    if settings_file.is_only_checked(graph, source):
        return
    reloading.attach(graph, station.history, station.alerter)
    with control, PaceWatch(graph, output, live=length is None or given.paced):
        run(graph, snapshots=length)


def _repays_a_process(source: Source, given: Streaming, length: int | None) -> bool:
    """Whether there is a second core for the scanner, and an input long enough to gain by it."""
    if given.transport != "auto" or usable_cores() < 2:
        return False
    if length is None or source.emits is Covariance:
        return length is None or length >= _LONG_RUN_UPDATES
    name, span = ("hop", given.hop) if given.hop else ("window", given.window or WINDOW)
    if (seconds := seconds_in(name, span)) is None:
        hop = float(given.hop or HOP)
    else:
        rate = getattr(source, "_rate", None) or DEFAULT_RATE
        hop = seconds * rate / (1 if given.hop else SUBWINDOWS)
    return length >= _LONG_RUN_UPDATES * hop
