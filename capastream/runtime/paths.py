"""Keeps outputs off the files that they would destroy."""

import os
import socket
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from os import PathLike
from pathlib import Path

import zmq

from capastream.errors import InputError

# A folder of our own, and a number in it.
_SOCKET_NAME_BYTES = 32
_STDIN = "/dev/stdin"


def check_apart(
    outputs: Iterable[str | PathLike[str]], inputs: Iterable[str | PathLike[str]]
) -> None:
    """Refuse to write an input under any of its names, "-" among them, or one file twice."""
    taken = {_identity(_STDIN if str(path) == "-" else path): "an input" for path in inputs}
    for path in outputs:
        if (identity := _identity(path)) in taken:
            raise InputError(
                f"{path} is also {taken[identity]}, which writing would destroy; "
                "choose another name"
            )
        taken[identity] = "another output"


def _identity(path: str | PathLike[str]) -> object:
    try:
        status = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else object()


def check_ipc_path(endpoint: str) -> None:
    """Binding deletes what is at the path, so only a socket that nobody serves may be there."""
    path = endpoint.removeprefix("ipc://")
    if path == endpoint or path.startswith("@") or not os.path.lexists(path):
        return
    if not Path(path).is_socket():
        raise InputError(f"cannot bind {endpoint}: that would destroy {path}; choose another")
    with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
        probe.settimeout(1)
        probe.connect(path)
        raise InputError(f"cannot bind {endpoint}: another program serves it; choose another")


def socket_folder() -> tempfile.TemporaryDirectory[str]:
    """A private folder whose path leaves room for a socket's name, which is limited in length."""
    room = (zmq.IPC_PATH_MAX_LEN or 100) - len(os.fsencode(tempfile.gettempdir()))
    return tempfile.TemporaryDirectory(
        prefix="capastream-", dir=None if room >= _SOCKET_NAME_BYTES else "/tmp"
    )
