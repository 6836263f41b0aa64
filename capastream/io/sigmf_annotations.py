"""SigMF's annotations as stream tags, and the reverse."""

from bisect import bisect_right
from dataclasses import replace
from typing import Any

from capastream.errors import InputError
from capastream.io.recording import Capture
from capastream.io.sigmf_meta import Meta
from capastream.runtime.tags import Tag, by_index

_START, _LABEL, _VALUE = "core:sample_start", "core:label", "capastream:value"
_UNLABELLED = "annotation"


def annotation_of(tag: Tag, row: int) -> dict[str, Any]:
    return {_START: row, "core:sample_count": 1, _LABEL: tag.key, _VALUE: tag.value}


def with_tags(captures: list[Capture], meta: Meta) -> tuple[list[Capture], int]:
    """The captures with their annotations, and how many of those could not be read."""
    rows, unread = [capture.row for capture in captures], 0
    tags: dict[int, list[Tag]] = {}
    for entry in meta.annotations if isinstance(meta.annotations, list) else ():
        start = entry.get(_START) if isinstance(entry, dict) else None
        if isinstance(start, float) and start.is_integer():
            start = int(start)
        if type(start) is not int or start < 0:
            unread += 1
            continue
        row = max(0, start - meta.info.offset)
        number = bisect_right(rows, row) - 1
        try:
            tag = _tag_of(entry, captures[number].index + row - rows[number])
        except InputError:
            unread += 1
        else:
            tags.setdefault(number, []).append(tag)
    tagged = list(captures)
    for number, own in tags.items():
        tagged[number] = replace(captures[number], tags=sorted(own, key=by_index))
    return tagged, unread


def _tag_of(entry: dict[str, Any], index: int) -> Tag:
    """Another program's annotation has its remaining fields for a value."""
    fields = {name: value for name, value in entry.items() if name != _START}
    has_label = isinstance(fields.get(_LABEL), str)
    key = fields.pop(_LABEL) if has_label else _UNLABELLED
    return Tag(index, key, fields.get(_VALUE, fields))
