"""Cuts a stream of any chunking into windows, one each hop."""

from collections.abc import Iterator
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.common.snapshots import as_snapshots
from capastream.dsp.covariance.blanking import Blanker, are_ordinary, without_bad
from capastream.dsp.covariance.bursts import BurstJudge
from capastream.dsp.covariance.dwells import PatternLog
from capastream.dsp.covariance.matvec import snapshot_energies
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
from capastream.dsp.covariance.window_storage import FORMS, SnapshotForm, WholeForm
from capastream.errors import InputError


class _Pending(NamedTuple):
    """The snapshots from `first` to the end of the next window, which may be partial."""

    first: int
    rows: np.ndarray
    missing: np.ndarray | None


class _Sent(NamedTuple):
    """A sub-window of the first window, which went ahead of it."""

    rows: np.ndarray
    energies: np.ndarray


class SlidingWindow:
    """Windows end at `window`, `window + hop`, … snapshots after the first one pushed.

    Snapshots are gathered until a window ends, so results do not depend on the chunking. With a
    `head_start`, the first window's sub-windows also go ahead as they fill, if no matrix is formed.
    Windows have all their snapshots if it `keeps_whole`, as it does behind a combiner.
    """

    def __init__(
        self,
        array: Array,
        window: int,
        hop: int,
        form: Form | Literal["auto"] = "auto",
        head_start: bool = False,
        keeps_whole: bool = False,
    ) -> None:
        check_window(window, hop)
        check_form(form)
        self.patterns = None if array.chains is None else PatternLog(array.chains)
        if self.patterns is not None:
            form = "snapshots"
        self.form = cheapest_form(array.nodes, window, hop) if form == "auto" else form
        check_memory(self.form, array.receivers, window)
        self._array, self._length, self._hop = array, window, hop
        self._store: SnapshotForm = FORMS[self.form](array, window)
        if keeps_whole or self.patterns:
            self._store = WholeForm(array, window, None if self.patterns else self._store)
            head_start = False
        self._blanker = Blanker(window, BurstJudge(array))
        self._pending: _Pending | None = None
        self._origin = self._stop = 0
        self._previous_stop: int | None = None
        self._head_start, self._sent = head_start and self.form == "snapshots", list[_Sent]()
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
        if index > self.next_index:
            self._end_head_start()
        self.next_index = index + len(samples)
        if index >= self._stop:
            if self._pending is not None:
                yield self._complete(self._pending)
            self._stop += max(0, (index - self._stop) // self._hop + 1) * self._hop
        while len(samples):
            skipped, stop = max(0, self._stop - self._length - index), self._next_stop
            taken = stop - index
            if len(piece := samples[skipped:taken]):
                self._gather(index + skipped, piece)
            if taken > len(samples):
                return
            assert self._pending is not None
            if stop == self._stop:
                yield self._complete(self._pending)
            elif are_ordinary(energies := snapshot_energies(self._pending.rows)):
                yield self._partial(_Sent(self._pending.rows, energies))
            else:
                self._end_head_start()
            index, samples = index + taken, samples[taken:]

    @property
    def _next_stop(self) -> int:
        if not self._head_start:
            return self._stop
        step = subwindow_length(self._length)
        return min(self._stop, self._origin + (len(self._sent) + 1) * step)

    def _complete(self, pending: _Pending) -> Window:
        start, stop, previous = self._stop - self._length, self._stop, self._previous_stop
        if self._sent:
            previous, fresh = self._rest_of_first_window(pending)
        else:
            self._blanker.skip(start if previous is None else max(start, previous), pending.first)
            fresh = self._blanker.admit(pending.first, pending.rows, pending.missing)
        edges = subwindow_edges(start, stop, self._origin)
        counts, flags = self._blanker.summary(edges)
        data, self._head_start, self._sent = self._store.advance(edges, fresh), False, []
        self._pending, self._previous_stop, self._stop = None, stop, stop + self._hop
        window = Window(
            form=self.form,
            edges=edges,
            counts=counts,
            flags=flags,
            previous_stop=previous,
            **data,
        )
        return window if self.patterns is None else self.patterns.labelled(window, self._origin)

    def _partial(self, part: _Sent) -> Window:
        edges = list(range(self._origin, self._next_stop + 1, len(part.rows)))
        self._pending = None
        self._sent.append(part)
        return Window(
            form=self.form,
            edges=edges,
            counts=[len(part.rows)] * len(self._sent),
            previous_stop=edges[-2] if len(self._sent) > 1 else None,
            partial=True,
            **self._store.advance(edges, part.rows),
        )

    def _rest_of_first_window(self, last: _Pending) -> tuple[int | None, np.ndarray]:
        """Its previous stop and fresh snapshots. If any is bad, the whole of it goes again."""
        parts = [*self._sent, _Sent(last.rows, snapshot_energies(last.rows))]
        energies = np.concatenate([part.energies for part in parts])
        whole = cache(lambda: np.concatenate([part.rows for part in parts]))
        statuses = self._blanker.judge(self._origin, energies, whole)
        return (None, without_bad(whole(), statuses)) if statuses.any() else (last.first, last.rows)

    def _end_head_start(self) -> None:
        """Gather the first window as any other, with what has come so far."""
        if not self._head_start:
            return
        pieces, pending = [part.rows for part in self._sent], self._pending
        if pending is not None:
            came = slice(None) if pending.missing is None else ~pending.missing
            pieces.append(pending.rows[came])
        self._head_start, self._sent, self._pending = False, [], None
        index = self._origin
        for piece in pieces:
            self._gather(index, piece)
            index += len(piece)

    def _gather(self, index: int, piece: np.ndarray) -> None:
        """Copy each piece into place as it comes, unless it is all that the window lacks."""
        if self._pending is None:
            count = self._next_stop - index
            if len(piece) == count:
                self._pending = _Pending(index, piece, None)
                return
            rows = np.zeros((count, self._array.receivers), np.complex64)
            self._pending = _Pending(index, rows, np.ones(count, bool))
        first, rows, missing = self._pending
        assert missing is not None
        span = slice(index - first, index - first + len(piece))
        rows[span], missing[span] = piece, False
