import os
import signal
import threading
from typing import Any

import click

from capastream.cli import options, settings_file
from capastream.cli.checks import refuse
from capastream.cli.reloading import reloads_on_hangup
from capastream.cli.settings import Estimation, Input, Monitoring, Security, Streaming


@click.command(cls=settings_file.Command)
@settings_file.options
@click.option("--test-alerts", is_flag=True, help="Send a test to each alert's URLs, and exit.")
@options.reading
@options.correcting
@options.moving
@options.streaming
@options.pilots
@click.option(
    "--steer",
    metavar="ENDPOINT",
    help="Steer a combiner's beams at the tracks: publish its patterns on a PUB socket.",
)
@click.option("--paced", is_flag=True, help="Replay a recording in real time.")
@click.option(
    "--start", metavar="TIME", help="Replay a recording from here: a time such as 90s, or a date."
)
@click.option("--duration", metavar="TIME", help="Replay only so much of it.")
@click.option("--scheduler", metavar="ADDRESS", help="Estimate a recording on this Dask cluster.")
@options.live
@click.option("--stop-with-stdin", is_flag=True, hidden=True)
@reloads_on_hangup
def track(stop_with_stdin: bool, test_alerts: bool, **given: Any) -> None:
    """Track the sources in a recording or on a live endpoint, with one update each hop.

    Several files are one node each, in order, and - is standard input.
    """
    if stop_with_stdin:
        threading.Thread(target=_stop_when_stdin_closes, daemon=True).start()
    if test_alerts:
        from capastream.cli.station import send_tests

        send_tests()
        return
    recorded = settings_file.recorded_options()
    given |= recorded
    estimation, streaming = Estimation.of(given), Streaming.of(given)
    # With times, and not counts of a channel's snapshots, more channels can join a single one.
    growing = bool(streaming.control or given["controls"]) and isinstance(streaming.window, str)
    growing |= "select" in recorded
    reading = Input.of(given | {"by_filter_bank": growing})
    if estimation.scheduler is not None and (reading.is_live or reading.paced):
        raise click.UsageError(
            "--scheduler works in batches, so it needs a recording that is not --paced; "
            "split a live graph with ZmqSink and ZmqSource"
        )
    if not reading.is_live:
        refuse("needs a live front end to steer", "steer")
    try:
        from capastream.cli import inputs, tracking
        from capastream.io.formats import describe_paths

        keys = reading.load_keys(Security.of(given), streaming.binds)
        source, length = inputs.open_input(reading, keys)
        title = describe_paths(reading.names)
        tracking.stream(
            source,
            title,
            streaming,
            estimation,
            Monitoring.of(given),
            keys,
            length,
            reading.coverage,
            positions=inputs.positions(reading, length),
        )
    except KeyboardInterrupt:
        if not reading.is_live:
            raise


def _stop_when_stdin_closes() -> None:
    """For a Companion block, so that this stops even if its flowgraph is killed."""
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
