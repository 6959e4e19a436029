"""The algorithms: plain state machines, with no I/O, clock, logging or global random source."""

from .base import Broadcast, CoordinatorProtocol, Message, Protocol, Send, Setting, SiteProtocol
from .batch import Batch
from .reading import Error, Reading

__all__ = [
    "Batch",
    "Broadcast",
    "CoordinatorProtocol",
    "Error",
    "Message",
    "Protocol",
    "Reading",
    "Send",
    "Setting",
    "SiteProtocol",
]
