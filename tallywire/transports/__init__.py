"""The frame codec, and the links that carry frames, chosen by URL."""

from ..errors import ConfigError
from .base import TLS, Listener, Transport
from .memory import MemoryTransport
from .sockets import TCPTransport, TLSTransport, UnixTransport

# JOINED Which transport serves which URL.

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
    scheme, separator, _ = str(url).partition("://")
    if not separator or scheme not in _TRANSPORTS:
        raise ConfigError(f"{url!r} must start with one of {', '.join(f'{name}://' for name in _TRANSPORTS)}")
    transport = _TRANSPORTS[scheme]
    transport.check(url)
    if tls is not None and not transport.encrypted:
        raise ConfigError(f"TLS settings were given, but {scheme}:// is not encrypted; use tls://")
    return transport


__all__ = ["TLS", "Listener", "Transport", "register_transport"]
