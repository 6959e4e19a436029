"""Who may report, who may query, and where a coordinator may listen."""

import hmac
import os
from dataclasses import dataclass, field

from ..errors import ConfigError
from ..transports.base import TLS

TOKEN_VARIABLE, READ_TOKEN_VARIABLE = "TALLYWIRE_TOKEN", "TALLYWIRE_READ_TOKEN"

_TOKEN_CHARS = 1024


def find_token(given: str | None, *variables: str) -> str:
    """The token that was given, or else the first in the environment, or else none."""
    token = next((os.environ[name] for name in variables if os.environ.get(name)), "") if given is None else given
    if not isinstance(token, str) or len(token) > _TOKEN_CHARS or not token.isprintable():
        raise ConfigError(f"a token must be one line of at most {_TOKEN_CHARS} printable characters")
    return token


@dataclass(frozen=True)
class Access:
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
