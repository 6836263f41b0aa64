"""From an input to what `calibrate` writes."""

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from capastream.arrays.calibration import Calibration, as_pairs
from capastream.blocks.messages import Snapshots
from capastream.blocks.processing.batch_accumulator import BatchAccumulator
from capastream.blocks.processing.channel_selector import ChannelSelector
from capastream.blocks.processing.conditioner import Conditioner
from capastream.blocks.window_messages import Kernel
from capastream.cli import inputs, pipeline
from capastream.cli.settings import Input
from capastream.dsp.calibration import measure_gains, measure_noise, measure_noise_spectrum
from capastream.dsp.channelizer.coverage import BandPlan, Coverage, widest_bin
from capastream.dsp.covariance.window import MAX_WINDOW
from capastream.dsp.delay_calibration import Aligned, Beacon, align
from capastream.dsp.manifold.aliasing import warn_if_aliased
from capastream.errors import InputError
from capastream.runtime.block import Source

Directions = list[tuple[float, float]]

# Gains come from up to 512 MB of samples, and delays from the first of them.
_MOST_SAMPLES = 1 << 26
_DELAY_SNAPSHOTS, _DELAY_SAMPLES, _FEWEST_DELAY_SNAPSHOTS = 1 << 18, 1 << 23, 256


def of_noise(
    reading: Input, source: Source, length: int | None, count: int | None, sure: bool
) -> Calibration:
    if reading.coverage is not None:
        return _of_noise_across(reading.coverage, reading, source, count, sure)
    kernel = (
        pipeline.first_window(source, count) if count else pipeline.whole_window(source, length)
    )
    array = kernel.stream.array
    array.check_no_combiner("calibrate")
    measured = measure_noise(kernel.window, kernel.covariance(), array, sure=sure)
    warn_if_aliased(array)
    return replace(
        inputs.calibration_in_use(reading, source, array.wavelength),
        noise=measured,
        noise_spectrum=UNSET,
    )


def _of_noise_across(
    coverage: Coverage, reading: Input, source: Source, count: int | None, sure: bool
) -> Calibration:
    """From the lowest frequency of the `coverage` to its highest."""
    messages, _ = pipeline.first_snapshots(source, [Conditioner()], _MOST_SAMPLES, count)
    stream, samples = messages[0].stream, np.concatenate([each.samples for each in messages])
    band = Coverage(coverage.extent(stream.rate, stream.real))
    plan = BandPlan(band, stream.array, stream.stated_rate, stream.real)
    masked = sorted({node for message in messages for node in message.masked})
    measured = measure_noise_spectrum(samples[:MAX_WINDOW], masked, plan, sure)
    in_use = inputs.calibration_in_use(reading, source, stream.array.wavelength)
    return replace(in_use, noise=UNSET, noise_spectrum=measured)


def of_gains(
    reading: Input, source: Source, directions: Directions, count: int | None
) -> Calibration:
    """From `count` snapshots if that is given."""
    if reading.covariance:
        kernel = pipeline.first_window(source, 2) if count else pipeline.whole_window(source, None)
        return _at_one_frequency(kernel, directions)
    blocks = [Conditioner(), ChannelSelector()]
    messages, _ = pipeline.first_snapshots(source, blocks, _MOST_SAMPLES, count)
    if (
        count
        and (got := sum(message.items for message in messages)) < count
        and not reading.is_live
    ):
        raise InputError(f"the input ended after {got} snapshots, and not the {count} asked for")
    stream, coverage = messages[0].stream, reading.coverage
    stream.array.check_no_combiner("calibrate")
    if stream.bandwidth_hz or (stream.stated_rate is None and coverage is None):
        return _at_one_frequency(BatchAccumulator().process(messages)[0], directions)
    aligned = _aligned(messages, reading, directions)
    wide = aligned is not None and np.ptp(aligned.valid_hz) > widest_bin(aligned.array)
    if aligned is not None and (aligned.delays or coverage or stream.real or wide):
        first = replace(messages[0], flags=[], clipped=None, samples=aligned.samples)
        masked = sorted({node for message in messages for node in message.masked})
        messages = [replace(first, stream=stream.of(aligned.array, stream.rate), masked=masked)]
    calibration = _at_one_frequency(BatchAccumulator().process(messages)[0], directions)
    if aligned is None:
        return calibration
    return replace(calibration, delays=aligned.delays or UNSET, valid_hz=aligned.valid_hz)


def _at_one_frequency(kernel: Kernel, directions: Directions) -> Calibration:
    array = kernel.stream.array
    gains = measure_gains(kernel.window, array, *directions[0])
    warn_if_aliased(array)
    return Calibration(wavelength=array.wavelength, gains=as_pairs(gains))


def _aligned(messages: list[Snapshots], reading: Input, directions: Directions) -> Aligned | None:
    """None if the input is too short to show delays, and nothing needs them."""
    stream, coverage = messages[0].stream, reading.coverage or Coverage()
    plan = BandPlan(coverage, stream.array, stream.stated_rate, stream.real)
    most = min(_DELAY_SNAPSHOTS, _DELAY_SAMPLES // stream.array.nodes)
    ends = np.cumsum([message.items for message in messages])
    samples = np.concatenate([each.samples for each in messages[: np.searchsorted(ends, most) + 1]])
    samples = samples[np.isfinite(samples).all(axis=1)][:most]
    if len(samples) < _FEWEST_DELAY_SNAPSHOTS:
        if reading.coverage or stream.real:
            raise InputError(f"across a band, calibrate needs {_FEWEST_DELAY_SNAPSHOTS} snapshots")
        return None
    spans = coverage.channels or [(plan.low, plan.high)]
    places = directions * len(spans) if len(directions) == 1 else directions
    beacons = [Beacon(*place, span) for place, span in zip(places, spans, strict=True)]
    return align(samples, stream.array, stream.rate, plan.centre, beacons)
