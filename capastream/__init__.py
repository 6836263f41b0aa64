"""Streaming direction finding and tracking. The names in `__all__` are the public interface."""

from typing import TYPE_CHECKING, Any

from capastream._version import __version__ as __version__

if TYPE_CHECKING:
    from capastream._public import *  # noqa: F403

__all__ = [  # noqa: F405
    "AlertRule",
    "Alerter",
    "Alerts",
    "Aperture",
    "BandFinder",
    "BeamSteerer",
    "Beamformer",
    "Block",
    "BlockError",
    "CaptureRecorder",
    "Chain",
    "ChannelSelector",
    "ClusterEstimator",
    "Collector",
    "Combiner",
    "Conditioner",
    "Conditioning",
    "ControlServer",
    "Covariance",
    "CovarianceInput",
    "CovarianceSource",
    "Dashboard",
    "Detection",
    "DirectionFinder",
    "DiscreteArray",
    "EigenRecovery",
    "Eigenfunctions",
    "Emitter",
    "FileSource",
    "Fix",
    "Fixes",
    "Flowgraph",
    "FrontEnd",
    "GnuRadioSink",
    "GnuRadioSource",
    "History",
    "HistoryLog",
    "Impairments",
    "InputError",
    "JsonSink",
    "Kernel",
    "KernelAccumulator",
    "Keys",
    "KrakenSource",
    "LiveView",
    "Locator",
    "MapSink",
    "Merge",
    "Message",
    "MusicScanner",
    "Notice",
    "Patterns",
    "PipeSource",
    "PlanView",
    "Port",
    "PositionInput",
    "Recorder",
    "ResponseTable",
    "Scene",
    "Settings",
    "Snapshots",
    "Source",
    "Spectrum",
    "Station",
    "StationSource",
    "Stream",
    "Sweep",
    "TableSink",
    "Tag",
    "Track",
    "Tracker",
    "Update",
    "Waveform",
    "WaveformRecorder",
    "ZmqSink",
    "ZmqSource",
    "accumulate",
    "capa_music",
    "circular",
    "crlb",
    "emulate",
    "estimate",
    "linear",
    "load_array",
    "load_scene",
    "recover",
    "rectangular",
    "scan",
    "setting",
    "spda",
    "spectrum",
    "spectrum_directions",
    "sweep",
]


def __getattr__(name: str) -> Any:
    # NumPy and the compiled functions load on first use, so that `capastream --help` is instant.
    if name not in __all__:
        raise AttributeError(f"module 'capastream' has no attribute {name!r}")
    from capastream import _public

    return getattr(_public, name)


def __dir__() -> list[str]:
    return __all__
