from capastream.blocks.messages import Snapshots
from capastream.io.stream_output import StreamOutput
from capastream.runtime.block import Block, Outcome


class RecordingSink(Block):
    """A sink of snapshots, which writes the files in `_writes` through a `StreamOutput`."""

    accepts = Snapshots
    _follows_one_stream = True
    _overwrite: bool
    _output: StreamOutput | None = None

    def start(self) -> None:
        # Outside a graph nothing says how the run ends, so the files are written in place.
        in_place = self._input_is_live or self._switch is None
        self._output = StreamOutput(self._writes, self._overwrite, in_place)

    def _conclude(self, outcome: Outcome) -> None:
        if self._output is None:
            return
        if outcome == "complete":
            self._output.publish()
        else:
            self._output.abandon(remove_new=outcome == "refused")
