from typing import TextIO

import msgspec

from capastream.blocks.messages import Update
from capastream.io.files import check_writable, write_text
from capastream.runtime.block import Block


def json_line(value: object) -> str:
    """Strict JSON, in which NaN and infinities are null."""
    return msgspec.json.encode(value).decode() + "\n"


class JsonSink(Block):
    """Writes one JSON object a line, to stdout or an open text `file`."""

    accepts = Update

    def __init__(self, file: TextIO | None = None) -> None:
        check_writable(file)
        self._file = file

    def work(self, message: Update) -> None:
        write_text(self._file, json_line(message.to_dict()))
