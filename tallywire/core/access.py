"""Who may report, who may query, and where a coordinator may listen."""

import hmac
import os
import ssl
from dataclasses import dataclass, field
from typing import NamedTuple

from .. import limits
from ..errors import ConfigError
from ..transports.base import TLS, tls_context

TOKEN_VARIABLE, READ_TOKEN_VARIABLE = "TALLYWIRE_TOKEN", "TALLYWIRE_READ_TOKEN"


def find_token(given: str | None, *variables: str) -> str:
    """The token that was given, or else the first in the environment, or else none."""
    token = next((os.environ[name] for name in variables if os.environ.get(name)), "") if given is None else given
    if not isinstance(token, str) or len(token) > limits.TOKEN_CHARS or not token.isprintable():
        raise ConfigError(f"a token must be one line of at most {limits.TOKEN_CHARS} printable characters")
    return token


@dataclass(frozen=True)
class Access:
    """The rules on who may connect. Without a `token`, anyone who can connect may report and query."""

    token: str = field(default="", repr=False)
    read_token: str = field(default="", repr=False)
    tls: TLS | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        if self.read_token and self.token in ("", self.read_token):
            raise ConfigError("a read-only token needs a different token for reporting beside it")

    def allows(self, token: str, *, reporting: bool) -> bool:
        if not self.token:
            return True
        offered = token.encode(errors="replace")
        reads = bool(self.read_token) and hmac.compare_digest(offered, self.read_token.encode())
        return hmac.compare_digest(offered, self.token.encode()) or (reads and not reporting)

    def check_exposure(self, address: str, *, local: bool, encrypted: bool) -> None:
        authenticated = self.token or (self.tls and self.tls.ca)
        if not (local or self.insecure or (encrypted and authenticated)):
            raise ConfigError(
                f"refusing to listen on {address}, beyond loopback, without both TLS and authentication"
                " (a token or client certificates); pass --insecure to do it anyway"
            )


class AccessControl:
    """The `Access` that is in force. It can be replaced while a coordinator runs, for connections made afterwards."""

    def __init__(self, access: Access) -> None:
        self.access = access
        self._context: ssl.SSLContext | None = None

    def allows(self, token: str, *, reporting: bool) -> bool:
        return self.access.allows(token, reporting=reporting)

    def tls_context(self) -> ssl.SSLContext | None:
        """For a server. Ask again for each connection: after `replace`, it holds the new certificates."""
        if self._context is None and self.access.tls is not None:
            self._context = tls_context(self.access.tls, server=True)
        return self._context

    def replace(self, access: Access) -> None:
        """Raises `ConfigError`, and changes nothing, if the certificates cannot be loaded or a protection would go."""
        old = self.access
        if (old.token and not access.token) or (old.tls is None) != (access.tls is None):
            raise ConfigError("a token cannot be given up, nor TLS turned on or off, without a restart")
        if old.tls and access.tls and old.tls.ca and not access.tls.ca:
            raise ConfigError("client certificates cannot be given up without a restart")
        self._context = None if access.tls is None else tls_context(access.tls, server=True)
        self.access = access


class Caller(NamedTuple):
    """A query client that has been let in."""

    version: int  # of the wire format
    may_change: bool  # whether its token allows an operator's commands
