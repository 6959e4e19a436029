"""Live counts, top items and percentiles across many sites, with error bounds and almost no traffic.

These names are the public interface, with those of `tallywire.protocols`, `tallywire.transports`,
`tallywire.experiments`, `tallywire.web` and `tallywire.dask`. All else is private.
"""

from .actors.actor import Actor, ActorRef
from .actors.coordinator.serve import Coordinator, serve
from .actors.site.connect import Site, connect
from .actors.supervisor import Supervisor
from .actors.swarm import Swarm
from .answers.estimate import Estimate
from .client.client import Client
from .client.remote import AsyncRemote, Remote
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
from .metrics import Count, Frequency, Metric, Rank
from .simulation import Simulation
from .transports import TLS

__version__ = "0.1.0"

__all__ = [
    "TLS",
    "Actor",
    "ActorError",
    "ActorRef",
    "AskTimeout",
    "AsyncRemote",
    "Client",
    "ConfigError",
    "Coordinator",
    "Count",
    "Estimate",
    "Frequency",
    "InputError",
    "InvalidValue",
    "LinkError",
    "MailboxFull",
    "Metric",
    "Rank",
    "Refused",
    "Remote",
    "Simulation",
    "Site",
    "StateError",
    "Supervisor",
    "Swarm",
    "TallywireError",
    "Undelivered",
    "UnknownMetric",
    "connect",
    "serve",
]
