"""Live counts, top items and percentiles across many sites, with error bounds and almost no traffic.

These names are the public interface, with those of `tallywire.protocols`, `tallywire.transports`,
`tallywire.experiments`, `tallywire.web` and `tallywire.dask`. All else is private.
"""

from .actors.actor import Actor, ActorRef, Supervisor
from .actors.connect import Site, connect
from .actors.serve import Coordinator, serve
from .actors.swarm import Swarm
from .client.alerts import Alert, Alerts
from .client.client import Client
from .client.middleware import ASGIMiddleware, WSGIMiddleware
from .client.remote import AsyncRemote, Remote
from .core.answers.queries import Estimate, Items
from .core.answers.view import AsyncView, View
from .core.metrics import Count, Distinct, Frequency, Metric, Rank
from .core.site.recorder import Handle, Observation, Recorder, Timer
from .core.wire import Traffic
from .errors import (
    ActorError,
    AskTimeout,
    ConfigError,
    InputError,
    InvalidValue,
    LinkError,
    MailboxFull,
    Refused,
    StateError,
    TallywireError,
    Undelivered,
    UnknownMetric,
)
from .simulation import SimulatedSite, Simulation
from .transports import TLS

__version__ = "0.3.0"

__all__ = [
    "TLS",
    "ASGIMiddleware",
    "Actor",
    "ActorError",
    "ActorRef",
    "Alert",
    "Alerts",
    "AskTimeout",
    "AsyncRemote",
    "AsyncView",
    "Client",
    "ConfigError",
    "Coordinator",
    "Count",
    "Distinct",
    "Estimate",
    "Frequency",
    "Handle",
    "InputError",
    "InvalidValue",
    "Items",
    "LinkError",
    "MailboxFull",
    "Metric",
    "Observation",
    "Rank",
    "Recorder",
    "Refused",
    "Remote",
    "SimulatedSite",
    "Simulation",
    "Site",
    "StateError",
    "Supervisor",
    "Swarm",
    "TallywireError",
    "Timer",
    "Traffic",
    "Undelivered",
    "UnknownMetric",
    "View",
    "WSGIMiddleware",
    "connect",
    "serve",
]
