"""What each flag means and what to do about it, short enough for a phone's first screen."""

from typing import NamedTuple


class FlagHelp(NamedTuple):
    meaning: str
    cure: str
    degrades: bool = True
    """Whether the results that have this flag are in doubt."""


FLAG_HELP = {
    "misfit": FlagHelp(
        "The array's model cannot explain a strong signal, so directions may be wrong.",
        "Check the calibration, the channels' order and the frequency.",
    ),
    "unconverged": FlagHelp(
        "The search used its budget, so weaker sources may be missing.",
        "If it lasts, look for clutter or echoes, or lower --max-sources.",
    ),
    "underdetermined": FlagHelp(
        "The chains and patterns are too few to place every signal, so some are left out.",
        "If it lasts, use more chains, or a window that holds more patterns.",
    ),
    "unknown_pattern": FlagHelp(
        "Some snapshots have no valid name for their combiner pattern, and are left out.",
        "Check that the front end tags each dwell.",
    ),
    "gap": FlagHelp(
        "Snapshots were lost or dropped.",
        "If it recurs, check the link, or use a longer --hop or a narrower --select.",
    ),
    "nonfinite": FlagHelp(
        "The input holds NaN or infinite values, which are left out.",
        "Check the front end and --datatype.",
    ),
    "silent": FlagHelp(
        "The input is zero on every node.",
        "Check that the front end is running and is not filling in for lost data.",
    ),
    "burst": FlagHelp(
        "An impulse of noise was left out.",
        "If it recurs, look for a loose cable or a spark nearby.",
    ),
    "clipping": FlagHelp("The signal is clipping at {nodes}.", "Lower the front end's gain."),
    "dead_channel": FlagHelp(
        "No signal arrives at {nodes}.", "Check the antenna, the cable and the amplifier."
    ),
    "crowded": FlagHelp(
        "The band has too many signals, so the weakest are left out.",
        "Search less of it, with --band.",
    ),
    "held_heading": FlagHelp(
        "The station stands still, so bearings use its last course.",
        "Drive on if it has turned since.",
        degrades=False,
    ),
    "no_heading": FlagHelp(
        "The station's heading is unknown, so there are no bearings.",
        "Drive on, or give it a compass or --heading.",
    ),
    "stale_position": FlagHelp(
        "The station has no recent position.", "Check the GPS receiver, and gpsd or the log."
    ),
    "stale_calibration": FlagHelp(
        "The KrakenSDR doubts its channels' phases, so directions may be wrong.",
        "Have the Suite calibrate again.",
    ),
    "restart": FlagHelp(
        "The front end or a block started again.",
        "Calibrate again, if the front end's phases change at a start.",
        degrades=False,
    ),
    "retune": FlagHelp(
        "The frequency, rate or heading changed.",
        "Use a calibration for the new frequency.",
        degrades=False,
    ),
    "recalibrated": FlagHelp(
        "New gains were loaded.", "Check that a known source reads true.", degrades=False
    ),
    "reconfigured": FlagHelp(
        "The window, hop or heading was changed.", "No action is needed.", degrades=False
    ),
    "stalled": FlagHelp("The input has stopped.", "Check the front end and the link."),
    "unresolved": FlagHelp(
        "Two tracks are too close in direction for their waveforms to be separated.",
        "Select their channels apart, or use a larger array.",
    ),
    "ambiguous": FlagHelp(
        "These stations cannot tell some crossings from ghosts.", "Add a station, or move one."
    ),
    "silent_station": FlagHelp(
        "A station has stopped reporting.", "Check that it is running, and its link."
    ),
    "station_left_out": FlagHelp(
        "A station's bearings cannot be used.",
        "Check that it is running, and has a place and a heading.",
    ),
}
UNKNOWN_FLAG = FlagHelp(
    "The sender or an added block raised this flag.", "Look it up in that program's manual."
)
