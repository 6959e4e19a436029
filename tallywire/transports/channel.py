"""Frames over any transport's stream, with every failure translated into `LinkError`."""

import ssl

import anyio
from anyio.abc import ByteStream

from .. import limits
from ..errors import LinkError, PeerError, Refused
from . import transport_for
from .base import TLS
from .codec import FrameSplitter

STREAM_ERRORS = (OSError, anyio.BrokenResourceError, anyio.ClosedResourceError, anyio.EndOfStream)

_READ_BYTES = 256 * limits.KIB


def cause(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({(error.reason or 'no reason given').lower().replace('_', ' ')})"
    if isinstance(error, TimeoutError):
        return "timed out"
    return getattr(error, "strerror", None) or str(error) or "the connection was closed"


class Channel:
    """A connection that carries whole frames over a transport's byte stream.

    One task may receive while another sends. After a cancelled `send`, close it: a frame may be torn.
    """

    __slots__ = ("frames", "stream")

    def __init__(self, stream: ByteStream, limit: int) -> None:
        self.stream = stream
        self.frames = FrameSplitter(limit)

    async def receive(self) -> bytes:
        while (payload := self.frames.next()) is None:
            try:
                self.frames.feed(await self.stream.receive(_READ_BYTES))
            except STREAM_ERRORS as error:
                raise LinkError(cause(error) + " in the middle of a frame" * self.frames.partial) from None
        return payload

    async def receive_all(self) -> list[bytes]:
        """Wait for one payload, and return it with all the others that are here."""
        return [await self.receive(), *iter(self.frames.next, None)]

    async def send(self, data: bytes) -> None:
        try:
            await self.stream.send(data)
        except STREAM_ERRORS as error:
            raise LinkError(cause(error)) from None

    async def close(self) -> None:
        with anyio.move_on_after(1, shield=True):
            try:
                await self.stream.aclose()
            except STREAM_ERRORS:
                return


async def greeted(url: str, tls: TLS | None, hello: bytes) -> tuple[Channel, list[bytes]]:
    """Connect, say hello, and return the first frames of the answer."""
    channel = await open_channel(url, tls, limits.FRAME_BYTES)
    try:
        with anyio.move_on_after(limits.CONNECT_SECONDS):
            try:
                await channel.send(hello)
                return channel, await channel.receive_all()
            except PeerError as error:
                raise PeerError(f"{error}; is that a tallywire coordinator?") from None
            except LinkError as error:
                hint = "a client certificate" if transport_for(url).encrypted else "tls://"
                raise LinkError(f"{error} after the hello; does it need {hint}?") from None
        raise LinkError("it did not answer the hello")
    except BaseException:
        await channel.close()
        raise


async def open_channel(url: str, tls: TLS | None, limit: int) -> Channel:
    transport = transport_for(url, tls)
    try:
        with anyio.fail_after(limits.CONNECT_SECONDS):
            return Channel(await transport.connect(url, tls), limit)
    except ssl.SSLCertVerificationError as error:
        raise Refused(cause(error), "tls") from None
    except STREAM_ERRORS as error:
        raise LinkError(cause(error)) from None
