"""Cuts a stream of any chunking into windows, one each hop."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.common.snapshots import as_snapshots
from capastream.dsp.covariance.blanking import Blanker, is_ordinary
from capastream.dsp.covariance.bursts import BurstJudge
from capastream.dsp.covariance.window import (
    Form,
    Window,
    cheapest_form,
    check_form,
    check_memory,
    check_window,
    subwindow_edges,
    subwindow_length,
)
from capastream.dsp.covariance.window_storage import FORMS
from capastream.errors import InputError


class _Pending(NamedTuple):
    """The snapshots from `first` to the end of the next window."""

    first: int
    rows: np.ndarray
    missing: np.ndarray | None


class SlidingWindow:
    """Windows end at `window`, `window + hop`, … snapshots after the first one pushed.

    Snapshots are gathered until a window ends, so results do not depend on the chunking. With a
    `head_start`, the first window's sub-windows also go ahead as they fill, if no matrix is formed.
    """

    def __init__(
        self,
        array: Array,
        window: int,
        hop: int,
        form: Form | Literal["auto"] = "auto",
        head_start: bool = False,
    ) -> None:
        check_window(window, hop)
        check_form(form)
        self.form = cheapest_form(array.nodes, window, hop) if form == "auto" else form
        check_memory(self.form, array.nodes, window)
        self._array, self._length, self._hop = array, window, hop
        self._store = FORMS[self.form](array, window)
        self._blanker = Blanker(window, BurstJudge(array))
        self._pending: _Pending | None = None
        self._origin = self._stop = 0
        self._previous_stop: int | None = None
        self._head_start, self._sent_ahead = head_start and self.form == "snapshots", 0
        self.next_index: int | None = None
        """The index that follows the last snapshot pushed."""

    def push(self, samples: np.ndarray, index: int | None = None) -> Iterator[Window]:
        """Add snapshots from `index` on, and yield the windows they complete.

        An index beyond the expected one is a gap. Windows that end inside a gap are left out,
        so that dropping input also saves work.
        """
        samples = as_snapshots(samples, self._array)
        if self.next_index is None:
            self.next_index = self._origin = index or 0
            self._stop = self._origin + self._length
        index = self.next_index if index is None else index
        if index < self.next_index:
            raise InputError(f"snapshot {index} came after {self.next_index - 1}; start anew")
        self.next_index = index + len(samples)
        if index >= self._stop:
            if self._pending is not None:
                yield self._complete(self._pending)
            self._stop += max(0, (index - self._stop) // self._hop + 1) * self._hop
        while len(samples):
            skipped = max(0, self._stop - self._length - index)
            taken = self._stop - index
            if len(piece := samples[skipped:taken]):
                self._gather(index + skipped, piece)
                if self._head_start:
                    yield from self._partial_windows(index + skipped + len(piece))
            if taken > len(samples):
                return
            assert self._pending is not None
            yield self._complete(self._pending)
            index, samples = index + taken, samples[taken:]

    def _complete(self, pending: _Pending) -> Window:
        start, stop, previous = self._stop - self._length, self._stop, self._previous_stop
        first = pending.first
        self._blanker.skip(start if previous is None else max(start, previous), first)
        fresh = self._blanker.admit(first, pending.rows, pending.missing)
        edges = subwindow_edges(start, stop, self._origin)
        counts, flags = self._blanker.summary(edges)
        if self._head_start and self._sent_ahead and fresh is pending.rows:  # None was blanked.
            previous, fresh = start + self._sent_ahead, fresh[self._sent_ahead :]
        data, self._head_start = self._store.advance(edges, fresh), False
        self._pending, self._previous_stop, self._stop = None, stop, stop + self._hop
        return Window(
            form=self.form,
            edges=edges,
            counts=counts,
            flags=flags,
            previous_stop=previous,
            **data,
        )

    def _partial_windows(self, gathered: int) -> Iterator[Window]:
        assert self._pending is not None
        step, origin = subwindow_length(self._length), self._origin
        while (stop := origin + self._sent_ahead + step) <= min(gathered, self._stop - 1):
            rows = self._pending.rows[self._sent_ahead : stop - origin]
            if self._pending.first != origin or not is_ordinary(rows):
                self._head_start = False
                return
            edges, previous = list(range(origin, stop + 1, step)), stop - step
            self._sent_ahead += step
            yield Window(
                form=self.form,
                edges=edges,
                counts=[step] * (len(edges) - 1),
                previous_stop=previous if previous > origin else None,
                partial=True,
                **self._store.advance(edges, rows),
            )

    def _gather(self, index: int, piece: np.ndarray) -> None:
        """Copy each piece into place as it comes, unless it is all that the window lacks."""
        if self._pending is None:
            count = self._stop - index
            if len(piece) == count:
                self._pending = _Pending(index, piece, None)
                return
            rows = np.zeros((count, self._array.nodes), np.complex64)
            self._pending = _Pending(index, rows, np.ones(count, bool))
        first, rows, missing = self._pending
        assert missing is not None
        span = slice(index - first, index - first + len(piece))
        rows[span], missing[span] = piece, False
