"""Block Lanczos that hands strong, moving sources to the summaries of their sub-windows."""

from functools import partial

import numpy as np

from capastream.dsp.noise.floor import STRONG
from capastream.dsp.subspace.eigensolver import Request
from capastream.dsp.subspace.lanczos.block_lanczos import MARGINAL, MOST_ROUNDING, BlockLanczos
from capastream.dsp.subspace.lanczos.rayleigh_ritz import Solution
from capastream.dsp.subspace.lanczos.subwindow_summaries import (
    SubwindowSummaries,
    owes_all_to_motion,
    with_noise_restored,
)

# For a strong source, the noise that a summary leaves out is under this share of a vector's error.
_SUMMARY_ERROR = 0.03
# With fewer snapshots in a sub-window to each vector, its summary is hardly shorter.
_SNAPSHOTS_PER_VECTOR = 4
_MAX_SUMMARY_STEPS = 6


class MotionFollower(BlockLanczos):
    """Goes back to the snapshots at any sign of something that the summaries do not hold."""

    _summaries: SubwindowSummaries | None = None
    _summarise_from = 0

    def solve(self, request: Request, gain: np.ndarray) -> Solution:
        self.request = request
        if (summaries := self._summaries) is not None:
            self._trace = float(self.power @ gain**2)
            unchanged = not self._cold and not self._differs(gain)
            if unchanged and (pairs := self._followed(summaries)) is not None:
                return pairs
            self._window.basis, self._summaries = summaries.vectors, None
            self._summarise_from = 2 * self._stop - self._start  # Try again in a window.
            if not self._differs(gain):  # A new gain has the products made again anyway.
                self._window.regain(gain)
        pairs = super().solve(request, gain)
        due = self._drifted and self._stop >= self._summarise_from
        if due and self._detector is not None and self._suits_summaries(pairs):
            self._summaries = SubwindowSummaries(self._window)
        return pairs

    def rest(self) -> None:
        super().rest()
        self._summaries = None

    def _followed(self, summaries: SubwindowSummaries) -> Solution | None:
        """From the summaries alone, unless the window may hold something that they do not."""
        assert self._detector is not None
        summaries.advance()
        count, starts = len(summaries.vectors), summaries.vectors[:0]
        nodes = int(np.count_nonzero(self._window.gain))
        for _ in range(_MAX_SUMMARY_STEPS):
            stepped = summaries.step(count, starts)
            rest = self._snapshots * self._trace - stepped.sums.sum()
            if (noise := rest / (nodes - len(stepped.sums))) <= 0:
                return None
            ratio = nodes * float(np.max(self.request.loss)) / self._snapshots
            sums, vectors, between, rises = with_noise_restored(stepped, noise, ratio, self._fresh)
            floor = self._floor(values := sums / self._snapshots)
            rank, count = floor.rank, floor.rank + self._spares
            starts = self._noise(max(0, count - len(vectors)))
            settled = self._tolerance * values[:rank] + (MARGINAL - 1) * floor.threshold
            if not len(starts) and (rises[:rank] < self._snapshots * settled).all():
                break
        else:
            return None
        sizes = np.sqrt(sums[:rank])
        shares = between[:, :rank, :rank] / (sizes * sizes[:, None])
        pairs = Solution(values[:count], vectors[:rank], shares, floor)
        if not self._suits_summaries(pairs) or self._must_search(floor):
            return None
        followed = partial(summaries.strongest_rows, count=_count_strong(pairs))
        if len(self._detector.start_vectors(pairs.vectors, floor, self._snapshots, followed)):
            return None
        self._watched_rank = rank
        return pairs

    def _suits_summaries(self, pairs: Solution) -> bool:
        """Whether every eigenvalue that counts is strong, or comes from a strong one's motion."""
        floor, strong, window = pairs.floor, _count_strong(pairs), self._window
        vectors = floor.rank + self._spares
        return bool(
            strong > 0
            and self._tolerance >= _SUMMARY_ERROR
            and (self.request.least or 0) <= floor.rank < self.request.cap
            and _SNAPSHOTS_PER_VECTOR * vectors * len(window.subwindows) <= self._snapshots
            and 2 * vectors < np.count_nonzero(window.gain)
            and window.rounding * pairs.values[0] < MOST_ROUNDING * floor.noise
            and owes_all_to_motion(
                pairs.shares,
                pairs.values[: floor.rank],
                strong,
                floor.threshold / MARGINAL,
            )
        )


def _count_strong(pairs: Solution) -> int:
    return int(np.count_nonzero(pairs.values[: pairs.floor.rank] > STRONG * pairs.floor.threshold))
