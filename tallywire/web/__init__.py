"""A coordinator over HTTP: Prometheus metrics, a JSON API and a live page.

Serving needs the `http` extra and importing this does not, so `serve_http` imports the other modules when it is called.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from ..actors.serve import Coordinator, CoordinatorServer
from ..actors.tasks import background
from ..errors import ConfigError, LinkError
from ..transports.channel import cause
from ..transports.sockets import bind, host_and_port, is_loopback

__all__ = ["serve_http"]


@asynccontextmanager
async def serve_http(coordinator: Coordinator, address: str) -> AsyncIterator[str]:
    """Serve at "HOST:PORT" for the length of an `async with` block, and yield the URL with the real port.

    No host means loopback. The coordinator's tokens, certificates and `insecure` apply here too.
    """
    try:
        from .app import application
        from .page import Page
        from .server import serving
    except ModuleNotFoundError as error:
        raise ConfigError(f"serving HTTP needs {error.name}: pip install 'tallywire[http]'") from None
    if not isinstance(coordinator, CoordinatorServer):
        raise ConfigError(f"serve_http takes the coordinator that serve gives, not a {type(coordinator).__name__}")
    access = coordinator.access
    encrypted = access.tls_context() is not None
    url = f"{'https' if encrypted else 'http'}://{address}"
    try:
        host, _ = host_and_port(url)
    except ConfigError:
        shown = "…@" + address.rpartition("@")[2] if "@" in address else address  # it may hold a secret
        raise ConfigError(f"the HTTP address must be HOST:PORT, as in 127.0.0.1:7401, not {shown!r}") from None
    try:
        local = await is_loopback(host)
        access.access.check_exposure(url, local=local, encrypted=encrypted)
        page = Page(coordinator)
        app = application(coordinator, page, loopback_name=host if local else None)
        listener, url = await bind(url)
        try:
            listener.listen()
        except OSError:
            listener.close()
            raise
    except OSError as error:
        raise LinkError(f"cannot listen on {url}: {cause(error)}") from None
    async with serving(app, listener, url, access), background() as group:
        group.start_soon(page.keep_history)
        yield url
