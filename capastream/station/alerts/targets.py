"""The services that alerts are sent to, through Apprise."""

import hashlib
import logging
import re
from typing import Any

from capastream.errors import InputError

# A slow hash, so that a password cannot be guessed from the history.
_HASH_ROUNDS = 50_000


class Target:
    """Nothing that it says or raises holds any part of the URL but its scheme."""

    def __init__(self, url: str, rule: str, position: int) -> None:
        scheme = re.match(r"([a-zA-Z][a-zA-Z0-9]{1,19})://", url)
        self.name = f"`notify` URL {position + 1} of the alert {rule!r}"
        self.name += f" ({scheme[1]})" if scheme else ""
        self._service = _apprise().Apprise()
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
        try:
            # Declared as text, it is escaped for a service that takes HTML or Markdown.
            result = self._service.notify(text, title, "warning", "text", log_level=logging.WARNING)
        except Exception as error:  # A plugin's fault must not end the deliveries.
            return type(error).__name__
        if result:
            return None
        # Its messages can quote the URL, so only their kind is passed on.
        said = " ".join(str(entry.message) for entry in result.logs())
        if status := re.search(r"error=([1-5][0-9][0-9])\b", said):
            return f"it answered with HTTP status {status[1]}"
        return "it did not answer" if "connection error" in said.lower() else "it failed"


def _apprise() -> Any:
    try:
        import apprise
    except ImportError:
        raise InputError(
            "`notify` needs Apprise; install it with: pip install '.[alerts]'"
        ) from None
    for name in ("apprise", "urllib3"):  # Their messages can quote a URL.
        logger = logging.getLogger(name)
        logger.propagate = False
        if not logger.handlers:
            logger.addHandler(logging.NullHandler())
    return apprise
