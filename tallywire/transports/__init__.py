"""The links that carry frames, chosen by the scheme of a URL.

`base` has the interface, which `sockets` and `memory` implement with byte streams. `codec` cuts a stream into frames,
and `channel` joins the two. `native` has threads and locks that stay real under gevent and eventlet.
"""

from ..errors import ConfigError
from .base import TLS, Listener, Transport
from .memory import MemoryTransport
from .sockets import TCPTransport, TLSTransport, UnixTransport

__all__ = ["TLS", "Listener", "Transport", "register_transport"]


_TRANSPORTS: dict[str, Transport] = {
    "memory": MemoryTransport(),
    "tcp": TCPTransport(),
    "tls": TLSTransport(),
    "unix": UnixTransport(),
}


def register_transport(scheme: str, transport: Transport) -> None:
    """Make `scheme://...` URLs work in this process."""
    if _TRANSPORTS.setdefault(scheme, transport) is not transport:
        raise ConfigError(f"there is a transport for {scheme}:// already")


def transport_for(url: str, tls: TLS | None = None) -> Transport:
    """Raise `ConfigError` if no transport could use this URL with these settings."""
    scheme, separator, _ = str(url).partition("://")
    if not separator or scheme not in _TRANSPORTS:
        raise ConfigError(f"{url!r} must start with one of {', '.join(f'{name}://' for name in _TRANSPORTS)}")
    transport = _TRANSPORTS[scheme]
    transport.check(url)
    if tls is not None and not transport.encrypted:
        raise ConfigError(f"TLS settings were given, but {scheme}:// is not encrypted; use tls://")
    return transport
