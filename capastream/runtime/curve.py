"""ZeroMQ CURVE: encryption between hosts, with an allow-list of keys."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path

import zmq
import zmq.auth
from zmq.utils import z85

from capastream.errors import InputError

log = logging.getLogger(__name__)

Pathish = str | PathLike[str]


class Keys:
    """The CURVE keys that encrypt a link, from `capastream keygen`.

    Parameters
    ----------
    secret : path
        Our own .key_secret file.
    allow : paths
        The .key files, or folders of them, that a socket which binds admits.
    server : path, optional
        The .key file of the host that a socket connects to. Without it, that socket is not
        encrypted.
    """

    def __init__(
        self, secret: Pathish, *, allow: Iterable[Pathish] = (), server: Pathish | None = None
    ) -> None:
        self._public, private = _load(Path(secret))
        if private is None:
            raise InputError(f"{secret} holds no secret key; name the .key_secret file")
        self._private = private
        named = [allow] if isinstance(allow, str | PathLike) else allow
        self._allow = [Path(path).absolute() for path in named]
        self._admits = bool([_load(file) for file in self._allowed_files()])
        self._server = None if server is None else _load(Path(server))[0]
        self._files = [Path(secret), *self._allowed_files(), *([Path(server)] if server else [])]
        if not self._admits and self._server is None:
            raise InputError("a secret key needs `allow=` or `server=`, to say whom to trust")

    def _allowed_files(self) -> list[Path]:
        return [
            file
            for path in self._allow
            for file in (sorted(path.glob("*.key")) if os.path.isdir(path) else [path])
        ]

    def callback(self, _domain: str, key: bytes) -> bool:
        """Whether to admit `key`. The files are read each time, so they can change as we run."""
        for file in self._allowed_files():
            try:
                if _load(file)[0] == key:
                    return True
            except InputError as error:
                log.warning("%s", error)
        log.warning("refused the key %s; admit its .key file with `allow=`", key.decode())
        return False

    def protect(self, socket: zmq.SyncSocket, *, bind: bool) -> Callable[[], None] | None:
        """Set `socket` up, and return what stops its authenticator if it needs one."""
        if not bind and self._server is None:
            return None
        if bind and not self._admits:
            raise InputError(
                "a socket that binds needs the keys it admits; give them with `allow=`"
            )
        socket.curve_publickey, socket.curve_secretkey = self._public, self._private
        if not bind and self._server is not None:
            socket.curve_serverkey = self._server
            return None
        from zmq.auth.thread import ThreadAuthenticator

        socket.curve_server = True
        authenticator = ThreadAuthenticator(socket.context)
        authenticator.configure_curve_callback("capastream", self)
        authenticator.start()
        return authenticator.stop


def make_keys(name: Path) -> tuple[Path, Path]:
    """Write NAME.key, to hand out, and NAME.key_secret, which only its owner can read."""
    paths = Path(f"{name}.key"), Path(f"{name}.key_secret")
    if existing := [path for path in paths if path.exists()]:
        raise InputError(f"{existing[0]} already exists; choose another name")
    if not name.parent.is_dir():
        raise InputError(f"{name.parent}: no such folder; make it first")
    # Both are made in a private folder first, so that a failure leaves no half of a pair.
    with tempfile.TemporaryDirectory(prefix=".capastream-", dir=name.parent) as folder:
        public, secret = zmq.auth.create_certificates(folder, name.name)
        os.chmod(secret, 0o600)
        os.replace(secret, paths[1])
        os.replace(public, paths[0])
    return paths


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        keys = zmq.auth.load_certificate(path)
        if all(len(z85.decode(key)) == 32 for key in keys if key is not None):
            return keys
    except (OSError, ValueError, KeyError, IndexError):
        pass
    raise InputError(f"{path} is missing or is not a key file; make one with `capastream keygen`")
