"""Rules such as `latency.p99 > 300ms`, judged by the bounds whenever the answers change. See docs/alerts.md."""

from .alerts import Alerts
from .judge import Alert

__all__ = ["Alert", "Alerts"]
