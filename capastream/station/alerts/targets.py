"""The services that alerts are sent to, through Apprise."""

import hashlib
import logging
import re
import threading
from typing import Any

from capastream.errors import InputError

# A slow hash, so that a password cannot be guessed from the history.
_HASH_ROUNDS = 50_000
_said = threading.local()


class Target:
    """Nothing that it says or raises holds any part of the URL but its scheme."""

    def __init__(self, url: str, rule: str, position: int) -> None:
        scheme = re.match(r"([a-zA-Z][a-zA-Z0-9]{1,19})://", url)
        self.name = f"`notify` URL {position + 1} of the alert {rule!r}"
        self.name += f" ({scheme[1]})" if scheme else ""
        apprise = _apprise()
        # With a time limit of its own it sends from a pool of threads, which holds up the exit.
        # Each service's sockets still have theirs.
        asset = apprise.AppriseAsset(async_mode=False, service_timeout=0)
        self._service = apprise.Apprise(asset=asset)
        if not (scheme and self._service.add(url)) or len(self._service) != 1:
            raise InputError(
                f"{self.name} is not one that Apprise knows, or lacks a part or a package; "
                "a webhook is written json://HOST:PORT/PATH, or jsons:// with TLS"
            )
        self.fingerprint = hashlib.pbkdf2_hmac(
            "sha256", url.encode(), b"capastream", _HASH_ROUNDS, 8
        ).hex()

    def send(self, title: str, text: str) -> str | None:
        """None once it is accepted, and otherwise the cause."""
        _said.text = ""
        try:
            # Declared as text, it is escaped for a service that takes HTML or Markdown.
            is_accepted = bool(self._service.notify(text, title, "warning", "text"))
        except Exception as error:  # A plugin's fault must not end the deliveries.
            return type(error).__name__
        if is_accepted:
            return None
        said = _said.text
        if status := re.search(r"error=([1-5][0-9][0-9])\b", said):
            return f"it answered with HTTP status {status[1]}"
        return "it did not answer" if "connection error" in said.lower() else "it failed"


def _withhold(record: logging.LogRecord) -> bool:
    """Apprise's messages can quote a URL, so they only serve to tell the kind of a failure."""
    if record.levelno >= logging.WARNING:
        _said.text = getattr(_said, "text", "")[-1000:] + record.getMessage()
    return False


def _apprise() -> Any:
    try:
        import apprise
    except ImportError:
        raise InputError(
            "`notify` needs Apprise; install it with: pip install '.[alerts]'"
        ) from None
    logging.getLogger("apprise").addFilter(_withhold)
    transport = logging.getLogger("urllib3")  # Its messages quote a URL's path.
    transport.setLevel(logging.CRITICAL)
    return apprise
