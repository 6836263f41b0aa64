import time
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

from capastream.arrays.array import Array, check_array
from capastream.blocks.messages import Stream
from capastream.blocks.sources._outages import OutageWatch
from capastream.blocks.sources._replay import ReplaySource, as_paths
from capastream.blocks.sources._tuning import Tuning
from capastream.errors import InputError
from capastream.io.datatypes import SUFFIXES, Datatype
from capastream.io.formats import describe_paths
from capastream.io.pipes import STDIN, PipeReader, display_name
from capastream.runtime.switch import POLL_SECONDS
from capastream.runtime.wire import Message


class PipeSource(ReplaySource):
    """Reads raw or WAV samples as `Snapshots` as they come, from standard input or a named pipe.

    Parameters
    ----------
    path : path, or a list of them
        "-" is standard input. Several pipes are one node each.
    array : Aperture or DiscreteArray
    rate : float, optional
        Snapshots per second, unless a WAV header states it.
    datatype : str
        SigMF's name for the samples, such as "cu8", unless the pipe's name ends in one. Of a
        WAV stream it says only whether the channels are real, or pairs of I and Q.
    paced : bool
        Whether to hold a fast writer to real time.
    follow : bool
        Whether the end of one writer is a wait for the next.
    """

    execution = "caller"

    def __init__(
        self,
        path: str | PathLike[str] | Sequence[str | PathLike[str]],
        array: Array,
        rate: float | None = None,
        *,
        datatype: str | None = None,
        paced: bool = False,
        follow: bool = False,
    ) -> None:
        super().__init__(paced, None)
        self.is_live = True
        check_array(array)
        self._paths, self._follow, self.array = as_paths(path), follow, array
        self._name = describe_paths(list(map(display_name, self._paths)))
        datatypes = [datatype or SUFFIXES.get(each.suffix.lower()) for each in self._paths]
        if None in datatypes:
            raise InputError(f"{self._name}: give `datatype=`, such as cf32_le, ci16_le or cu8")
        if len(self._paths) > 1:
            array.check_channels(len(self._paths))
        if self._paths.count(STDIN) > 1 or (follow and not all(map(Path.is_fifo, self._paths))):
            raise InputError(
                "only a named pipe can be opened again, as `follow=True` or a repeat needs"
            )
        self._datatypes = [Datatype.named(name or "") for name in datatypes]
        if len({each.real for each in self._datatypes}) > 1:
            raise InputError(f"{self._name}: some channels are real and some complex")
        self._rate, self.read_paths = Stream.of(array, rate).stated_rate, self._paths

    def generate(self) -> Iterator[Message]:
        watch = OutageWatch(self._name)
        yield from self._one_writer(watch)
        while self._follow and not self.stopping:
            yield from self._one_writer(watch)

    def _one_writer(self, watch: OutageWatch) -> Iterator[Message]:
        tuning, index, began = Tuning(self.array, self._rate, real=self._datatypes[0].real), 0, None
        reader = PipeReader(self._paths, self._datatypes, self.array)
        try:
            while not (reader.ended or self.stopping):
                with self.waiting():
                    samples = reader.read(self._natural_chunk(tuning.stream), POLL_SECONDS)
                if len(samples):
                    if began is None:
                        began, stated = time.monotonic(), reader.capture
                        tuning.set_full_scale(reader.full_scale)
                        tuning.set_frequency(stated.frequency)
                        tuning.set_rate(stated.rate, 0)
                        tuning.set_time(stated.time_ns, 0)
                    if self._paced:
                        self.sleep_until(began + (index + len(samples)) / tuning.stream.rate)
                    yield from watch.passing(tuning.message(samples, index, []))
                    index += len(samples)
                yield from watch.check()
        finally:
            reader.close()
