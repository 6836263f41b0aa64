"""Options that several commands share."""

import math
from collections.abc import Callable
from typing import Any

import click

Command = Callable[..., Any]


class _Finite(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    name = "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        if not math.isfinite(number := click.FLOAT.convert(value, param, ctx)):
            self.fail(f"{value!r} is not a finite number", param, ctx)
        return number


FINITE = _Finite()


def bundle(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def source_count(
    _context: click.Context, _parameter: click.Parameter, text: str | None
) -> int | str | None:
    if text is None:
        return None
    if text != "auto" and not text.isdecimal():
        raise click.BadParameter(f"{text!r} is neither 'auto' nor a number of sources")
    return text if text == "auto" else int(text)


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, one object a line.")


def numbers(kind: type, example: str, count: int | None = None) -> Callable[..., Any]:
    """A callback that reads comma-separated numbers."""

    def parse(text: str) -> tuple[Any, ...]:
        try:
            values = tuple(map(kind, text.split(",")))
        except ValueError:
            values = ()
        if not values or len(values) != (count or len(values)):
            raise click.BadParameter(f"{text!r} is not like {example}")
        return values

    def callback(_context: click.Context, _parameter: click.Parameter, given: Any) -> Any:
        return given and (parse(given) if isinstance(given, str) else list(map(parse, given)))

    return callback


channel_list = numbers(float, "-250e3,25e3", 2)


def channels(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> Any:
    if "auto" not in given:
        return tuple(dict.fromkeys(channel_list(context, parameter, given)))
    if set(given) != {"auto"}:
        raise click.BadParameter("auto finds its own channels, so it must stand alone")
    return "auto"


def length(_context: click.Context, _parameter: click.Parameter, text: str | None) -> Any:
    """A count of snapshots, or else the text of a time."""
    try:
        return text and int(text)
    except ValueError:
        return text


band = click.option(
    "--band",
    metavar="LOW,HIGH",
    callback=numbers(float, "500,3000", 2),
    help="Combine this band frequency by frequency, in Hz: offsets, unless the samples are real.",
)

array_file = click.option(
    "--array", "array_file", metavar="FILE", help="The array file, if the input has no geometry."
)

rate = click.option(
    "--rate",
    type=float,
    metavar="HZ",
    help="Snapshots per second, for inputs that don't say.  [default: 10000]",
)

overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")

security = bundle(
    click.option("--secret-key", metavar="FILE", help="Our .key_secret file, to encrypt links."),
    click.option(
        "--allow",
        metavar="PATH",
        multiple=True,
        help="A .key file, or a folder of them, that may connect to us.",
    ),
    click.option(
        "--server-key", metavar="FILE", help="The .key file of the host that we connect to."
    ),
)

reading = bundle(
    click.argument("names", metavar="INPUT...", nargs=-1, required=True),
    array_file,
    rate,
    click.option(
        "--frequency",
        type=FINITE,
        metavar="HZ",
        help="The centre frequency, in place of the array file's. A KrakenSDR is tuned to it.",
    ),
    click.option(
        "--datatype",
        metavar="TYPE",
        help="For raw samples, as in SigMF: cf32_le, ci16_be, cu8… A complex one says that a WAV "
        "file holds I and Q.",
    ),
    click.option(
        "--layout",
        type=click.Choice(["snapshots-first", "snapshots-last"]),
        help="Which axis of a matrix or raw file is time, where that is open.",
    ),
    click.option(
        "--variable", metavar="NAME", help="The matrix to read in a .npz, .mat or HDF5 file."
    ),
    click.option("--checksum", is_flag=True, help="Check a SigMF recording's hash first."),
    click.option(
        "--channel-map",
        metavar="C,C,…",
        callback=numbers(int, "2,0,1"),
        help="The input channel of each node.",
    ),
    click.option("--conjugate", is_flag=True, help="For a front end that swaps I and Q."),
    click.option(
        "--mask", metavar="N,N,…", callback=numbers(int, "3,17"), help="Nodes to leave out."
    ),
    click.option(
        "--select",
        metavar="OFFSET,WIDTH|auto",
        multiple=True,
        callback=channels,
        help="Keep this channel of the band, in Hz, and repeat for more; or find every signal.",
    ),
    band,
)

correcting = bundle(
    click.option("--calibration", metavar="FILE", help="Gains from `capastream calibrate`."),
    click.option(
        "--heading", type=float, metavar="DEG", help="The compass bearing of the +x axis."
    ),
    click.option(
        "--covariance",
        type=click.IntRange(min=2),
        metavar="SNAPSHOTS",
        help="The input holds E[x xᴴ], averaged over this many snapshots.",
    ),
)

moving = bundle(
    click.option(
        "--position",
        metavar="SOURCE",
        help="A moving station's place and heading: gpsd://HOST:PORT, or a GPX, NMEA or CSV log.",
    ),
    click.option(
        "--mount",
        type=FINITE,
        default=0.0,
        metavar="DEG",
        help="How far clockwise the array's +x is from the vehicle's heading.",
    ),
)

live = bundle(
    click.option(
        "--format",
        "protocol",
        type=click.Choice(["capastream", "gnuradio", "kraken"]),
        default="capastream",
        help="What an endpoint speaks.",
    ),
    click.option("--gain", type=FINITE, metavar="DB", help="Set a KrakenSDR's gain."),
    click.option(
        "--socket", type=click.Choice(["pull", "sub"]), default="pull", help="For an endpoint."
    ),
    click.option("--key", help="Read only the GNU Radio messages with this key."),
    click.option("--bind", is_flag=True, help="Bind the endpoint, for a sender that connects."),
    click.option(
        "--overflow",
        type=click.Choice(["wait", "drop"]),
        help="When live input outruns the graph.  [default: wait for pull, drop for sub]",
    ),
    click.option("--follow", is_flag=True, help="When a file or stream ends, wait for more."),
)

pilots = click.option(
    "--pilots",
    metavar="FILE",
    help="Find the sources of these known waveforms: a .npy of (length, sources), which repeat.",
)

estimation = bundle(
    click.option(
        "--sources",
        default="auto",
        metavar="auto|M",
        callback=source_count,
        help="The number of sources.",
    ),
    click.option("--max-sources", default=16, help="The most sources that auto reports."),
    click.option(
        "--criterion",
        type=click.Choice(["edge", "mdl", "aic"]),
        default="edge",
        help="How eigenvalues are told from noise.",
    ),
    click.option(
        "--method",
        type=click.Choice(["ml", "music", "bartlett", "capon"]),
        default="ml",
        help="MUSIC with a maximum-likelihood polish, or a plain spectrum's peaks.",
    ),
    click.option(
        "--level-noise/--no-level-noise",
        default=True,
        help="Learn uneven or correlated noise, and mask dead nodes.",
    ),
    click.option(
        "--false-alarm",
        type=FINITE,
        default=1e-3,
        metavar="P",
        help="The probability that a window with no source gives a detection.",
    ),
    click.option(
        "--elevation",
        metavar="LOW,HIGH",
        callback=numbers(float, "0,30", 2),
        help="Search only there, in degrees; 0,0 is for transmitters on the ground.",
    ),
    click.option("--near-field", is_flag=True, help="Fit each source's range too."),
    click.option("--min-snr", type=float, metavar="DB", help="Leave out weaker detections."),
    click.option("--remove-dc/--no-remove-dc", default=True, help="Take out DC offsets."),
)

history = bundle(
    click.option("--history", metavar="FILE", help="Keep what is seen in this SQLite database."),
    click.option(
        "--history-age", metavar="TIME", help="Delete what is older than this, such as 90d."
    ),
    click.option(
        "--history-size",
        type=FINITE,
        default=1000.0,
        metavar="MB",
        help="Delete the oldest to stay under this.",
    ),
)

monitoring = bundle(
    history,
    click.option(
        "--emitter-tolerance",
        type=FINITE,
        default=2.0,
        metavar="DEG",
        help="How far one emitter's tracks may differ, besides their error bars.",
    ),
    click.option("--captures", metavar="FOLDER", help="Save the input here when it is triggered."),
    click.option(
        "--captures-size",
        type=FINITE,
        default=2000.0,
        metavar="MB",
        help="Delete the oldest captures to stay under this.",
    ),
    click.option(
        "--capture-buffer",
        type=FINITE,
        default=256.0,
        metavar="MB",
        help="The memory for the input before a trigger.",
    ),
    click.option("--beams", metavar="FOLDER", help="Save each confirmed track's waveform here."),
    click.option(
        "--beams-size",
        type=FINITE,
        metavar="MB",
        help="Delete the oldest waveforms to stay under this.  [default: no limit]",
    ),
    click.option(
        "--audio", type=click.Choice(["fm", "am"]), help="Also demodulate them into WAV files."
    ),
    click.option(
        "--publish-beams",
        metavar="ENDPOINT",
        help="Publish one waveform at a time, for GNU Radio's ZMQ SUB Source.",
    ),
    click.option(
        "--controls",
        metavar="FILE",
        help="Switch on the page's controls. The file holds their token, and is made if missing.",
    ),
)

streaming = bundle(
    click.option(
        "--window",
        metavar="T",
        callback=length,
        help="Snapshots in a window, or a time such as 80ms.  [default: 2000, or to suit a band]",
    ),
    click.option(
        "--hop",
        metavar="H",
        callback=length,
        help="The same, between updates.  [default: 200, or a share of the window]",
    ),
    click.option(
        "--coast",
        type=float,
        metavar="SECONDS",
        help="How long a silent source keeps its track.  [default: 1 s, or two windows]",
    ),
    click.option(
        "--transport",
        type=click.Choice(["auto", "inproc", "ipc", "tcp"]),
        default="auto",
        help="Blocks as threads (inproc) or as processes. With auto, a long run's scanner has one.",
    ),
    click.option("--record", metavar="FILE", help="Also write the input as a SigMF recording."),
    overwrite,
    click.option("--publish", metavar="ENDPOINT", help="Also publish updates on a PUB socket."),
    click.option(
        "--publish-format",
        type=click.Choice(["capastream", "gnuradio"]),
        default="capastream",
        help="The wire format, or PMT dictionaries.",
    ),
    click.option(
        "--dashboard", metavar="[HOST:]PORT", help="Serve the page, /metrics and /healthz."
    ),
    click.option("--log", "log_file", metavar="FILE", help="Keep a rotating log of updates."),
    click.option(
        "--log-size",
        type=FINITE,
        default=100.0,
        metavar="MB",
        help="The most that the log's files hold in all.",
    ),
    click.option("--control", metavar="ENDPOINT", help="Listen for `capastream control`."),
    click.option("--plain", is_flag=True, help="Print rows, even on a terminal."),
    monitoring,
    estimation,
    as_json,
    security,
)
