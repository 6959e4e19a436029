"""The interface of a transport: reliable, ordered byte streams to and from a URL."""

import os
import ssl
from abc import ABC, abstractmethod
from dataclasses import dataclass

from anyio.abc import ByteStream

from ..errors import ConfigError

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class TLS:
    """The PEM files for `tls://`. `cert` and `key` are our own; `key` may be inside `cert`.

    `ca` verifies the other side. A site without it trusts the system's authorities.
    A coordinator with it demands a client certificate.
    """

    cert: Path | None = None
    key: Path | None = None
    ca: Path | None = None


def tls_context(tls: TLS | None, *, server: bool) -> ssl.SSLContext:
    tls = tls or TLS()
    if not tls.cert and (server or tls.key):
        raise ConfigError("tls:// needs a certificate here (--tls-cert and --tls-key)")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    loading = tls.ca
    try:
        if tls.ca:
            context.load_verify_locations(tls.ca)
            context.verify_mode = ssl.CERT_REQUIRED
        elif not server:
            context.load_default_certs()
        if tls.cert:
            loading = f"{tls.cert} and {tls.key}" if tls.key else tls.cert
            context.load_cert_chain(tls.cert, tls.key, password="")  # never prompt for one
    except OSError as error:
        raise ConfigError(f"cannot load {loading} for TLS: {error.strerror or error}") from None
    return context


class Listener(ABC):
    """An open address at which connections arrive. `Transport.listen` returns one."""

    #: Where sites reach it, with the real port.
    url: str

    @abstractmethod
    async def accept(self) -> ByteStream:
        """Wait for a connection. After an `OSError` it is called again."""

    async def handshake(self, stream: ByteStream) -> ByteStream:
        """Finish setting up an accepted stream. This runs in the connection's own task, under a deadline."""
        return stream

    def reload(self, tls: TLS | None) -> None:  # noqa: B027 - optional
        """Use these certificates for connections made from now on."""

    @abstractmethod
    async def aclose(self) -> None: ...


class Transport(ABC):
    """A way to carry byte streams, for the URLs of one scheme. Subclass it, and call `register_transport`.

    Failures of the network are raised as `OSError`, and an unusable URL as `ConfigError`.
    """

    #: Whether others on the path can neither read nor change the bytes.
    encrypted = False

    @abstractmethod
    async def listen(self, url: str, tls: TLS | None) -> Listener: ...

    @abstractmethod
    async def connect(self, url: str, tls: TLS | None) -> ByteStream: ...

    def check(self, url: str) -> None:  # noqa: B027 - optional
        """Raise `ConfigError` if the URL can never work."""

    async def is_local(self, url: str) -> bool:
        """Whether only this machine could connect to it."""
        return False
