from typing import Literal

from capastream.blocks.processing.band_accumulator import BandAccumulator
from capastream.blocks.processing.conditioner import Conditioner
from capastream.blocks.processing.scanner import MusicScanner
from capastream.blocks.processing.tracker import Tracker
from capastream.dsp.channelizer.coverage import Coverage, Pair, Select
from capastream.dsp.common.significance import FALSE_ALARM
from capastream.dsp.covariance.durations import Length
from capastream.errors import InputError
from capastream.runtime.chain import Chain


class BandFinder(Chain):
    """The chain for wideband sources or for many signals, from `Snapshots` to tracks.

    Frequencies are in Hz: offsets from the centre for complex samples, and the frequencies
    themselves for real ones. The stream must state its rate. `Flowgraph.adjust` takes `select`,
    `add_channels` and `remove_channels`.

    Parameters
    ----------
    window, hop : int or str, optional
        The input's snapshots in a window and between updates, or their times, such as "80ms". By
        default the window suits the rate, and the hop is a quarter of it.
    sources : int or "auto"
        In the band, or in each signal.
    band : (low, high), optional
        Combine these frequencies, each with its own steering.
    select : "auto", or a list of (offset, width)
        Find every signal, within `band` if that is given; or follow these channels.
    coast : float, optional
        The seconds that a silent source keeps its track.
    spectrum, remove_dc, min_snr_db, near_field
        As for `MusicScanner`.
    max_sources, level_noise, false_alarm
        As for `EigenRecovery`.

    Examples
    --------
    >>> ring = cs.DiscreteArray(cs.circular(5, 0.25), wavelength=0.7)
    >>> radios = [
    ...     cs.Emitter(azimuth_deg=a, elevation_deg=20, offset_hz=hz, bandwidth_hz=12e3)
    ...     for a, hz in [(30, -50e3), (140, 75e3)]
    ... ]
    >>> scene, sink = cs.Scene(ring, radios, rate=240e3, duration=0.3), cs.Collector()
    >>> cs.Flowgraph().connect(cs.FrontEnd(scene), cs.BandFinder(select="auto"), sink).run()
    >>> tracks = sink.messages[-1].tracks
    >>> sorted((round(t.frequency_hz - ring.frequency, -3), round(t.azimuth_deg)) for t in tracks)
    [(-50000.0, 30), (75000.0, 140)]
    """

    def __init__(
        self,
        window: Length | None = None,
        hop: Length | None = None,
        sources: int | Literal["auto"] = "auto",
        *,
        band: Pair | None = None,
        select: Select = (),
        coast: float | None = None,
        spectrum: bool | float = False,
        remove_dc: bool = True,
        min_snr_db: float | None = None,
        near_field: bool = False,
        max_sources: int = 16,
        level_noise: bool = True,
        false_alarm: float = FALSE_ALARM,
    ) -> None:
        if Coverage(band, select) == Coverage():
            raise InputError("give a `band=`, or channels to `select=`, which can be auto")
        accumulator = BandAccumulator(
            sources,
            window=window,
            hop=hop,
            band=band,
            select=select,
            remove_dc=remove_dc,
            max_sources=max_sources,
            level_noise=level_noise,
            false_alarm=false_alarm,
        )
        super().__init__(
            Conditioner(band=band, select=select),
            accumulator,
            MusicScanner(spectrum=spectrum, min_snr_db=min_snr_db, near_field=near_field),
            Tracker(coast=coast),
        )
