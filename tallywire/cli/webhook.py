"""Posting alerts to a chat service's incoming hook. A thread does it, so a slow receiver never delays the rules."""

import json
import re
import threading
import time
import urllib.request
from collections import deque
from collections.abc import Callable, Mapping
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit

from .. import __version__, limits
from ..errors import ConfigError
from ..outputs.formatting import plural
from ..transports.channel import cause

# An item may come from any client, and must not become a link or call everyone in the channel.
_MARKUP = re.compile(r"<(?=[!@#a-zA-Z])|@(?=channel|here|all|everyone)|\](?=\()")
_UNSEEN_SPACE = "\u200b"
_WORTH_REPEATING = (408, 425, 429)  # beside the server's own errors


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirection would turn the post into a request without its alert, and look like a success."""

    def redirect_request(self, *_: Any) -> None:
        return None


class Webhook:
    """A receiver of alerts, which gets them in order. What cannot be posted is told to `complain`.

    A hook's path is its secret, so no message shows more of the URL than its host.
    """

    def __init__(self, url: str, complain: Callable[[str], None]) -> None:
        self._url = url
        self._host = _host_of(url)
        self._complain = complain
        self._backlog: deque[bytes] = deque()  # the first is being posted
        self._changed = threading.Condition()
        self._opener = urllib.request.build_opener(_NoRedirects)
        threading.Thread(target=self._keep_posting, name="tallywire-webhook", daemon=True).start()

    def post(self, line: str, fields: Mapping[str, Any]) -> None:
        """It returns at once. Chat services show the field `text`."""
        text = _MARKUP.sub(lambda found: "&lt;" if found[0] == "<" else found[0] + _UNSEEN_SPACE, line)
        with self._changed:
            if len(self._backlog) > limits.WEBHOOK_BACKLOG:
                del self._backlog[1]
                self._complain(f"webhook: {self._host} is too slow, so the oldest alert that waited for it is dropped")
            self._backlog.append(json.dumps({"text": text, **fields}).encode())
            self._changed.notify_all()

    def close(self, seconds: float) -> None:
        """Wait for so long at most until all is posted."""
        with self._changed:
            if not self._changed.wait_for(lambda: not self._backlog, seconds):
                self._complain(f"webhook: {plural(len(self._backlog), 'alert')} not posted to {self._host} in time")

    def _keep_posting(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._backlog)
                body = self._backlog[0]
            if failure := self._deliver(body):
                self._complain(f"webhook: an alert was not posted to {self._host}: {failure}")
            with self._changed:
                self._backlog.popleft()
                self._changed.notify_all()

    def _deliver(self, body: bytes) -> str:
        """Return why the last attempt failed, or nothing if one did not."""
        headers = {"Content-Type": "application/json", "User-Agent": f"tallywire/{__version__}"}
        for pause in (0, *limits.WEBHOOK_PAUSES):
            time.sleep(pause)
            try:
                self._opener.open(
                    urllib.request.Request(self._url, body, headers), timeout=limits.WEBHOOK_SECONDS
                ).close()
                return ""
            except HTTPError as answer:
                answer.close()
                failure = f"it answered with the status {answer.code}"
                if answer.code < 500 and answer.code not in _WORTH_REPEATING:
                    break
            except (OSError, HTTPException, ValueError) as error:
                reason = error.reason if isinstance(error, URLError) else error
                failure = cause(reason) if isinstance(reason, OSError) else "its answer is not HTTP"
        return failure


def _host_of(url: str) -> str:
    try:
        parts = urlsplit(url)
        is_plain = url.isascii() and url.isprintable() and " " not in url and parts.username is None
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and is_plain:
            return parts.hostname
    except ValueError:
        pass
    raise ConfigError("--webhook takes an http:// or https:// URL, in ASCII and without spaces or a user's name")
