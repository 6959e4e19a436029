"""The frame codec, and the links that carry frames, chosen by URL."""

from .base import TLS, Listener, Transport
from .schemes import register_transport

__all__ = ["TLS", "Listener", "Transport", "register_transport"]
