"""The files of a recording, which is written over a long time."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from capastream.io.files import Draft, check_output, writing

log = logging.getLogger(__name__)


class StreamOutput:
    """Says where to write each of `targets`, and what becomes of them. It creates no file.

    New files are written in place, so that they can be followed, and survive a kill. So are those
    of a `live` input. Any other recording replaces the one that is there only when it is complete.
    """

    def __init__(self, targets: Sequence[Path], overwrite: bool, live: bool) -> None:
        for target in targets:
            check_output(target, overwrite)
        self._targets, self._live = targets, live
        self._is_new = not any(target.exists() for target in targets)
        self._drafts = [Draft(target, direct=live or self._is_new) for target in targets]
        self.paths = [draft.path for draft in self._drafts]

    def publish(self) -> None:
        """The first target describes the others, so it is absent while they are replaced."""
        drafts = [
            (target, draft)
            for target, draft in zip(self._targets, self._drafts, strict=True)
            if not draft.direct and draft.path.exists()
        ]
        try:
            if len(drafts) > 1:
                self._targets[0].resolve().unlink(missing_ok=True)
            for target, draft in reversed(drafts):
                with writing(target):
                    draft.publish()
        finally:
            for _, draft in drafts:
                draft.discard()

    def abandon(self, remove_new: bool) -> None:
        """Keep the files that were there. What a live input gave cannot be had again, and stays."""
        if any(not draft.direct and draft.path.exists() for draft in self._drafts):
            log.warning("the run did not finish, so %s is as it was", self._targets[0])
        for draft in self._drafts:
            draft.discard()
            if remove_new and self._is_new and not self._live:
                with suppress(OSError):
                    draft.path.unlink()
