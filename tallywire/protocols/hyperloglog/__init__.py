"""`hyperloglog`: the number of different items (Flajolet, Fusy, Gandouet and Meunier, 2007).

A site keeps a sketch for each pane and sends the cells that rose. The coordinator takes maxima,
so an item that several sites, panes or labels have seen counts once. A `mirror` count of the
elements rides along. docs/distinct.md has the bounds and the format of a message.
"""

from ..replicated import ReplicatedProtocol
from .estimator import fits
from .halves import DistinctReading, DistinctReplica, DistinctSite

PROTOCOL = ReplicatedProtocol("hyperloglog", DistinctSite, DistinctReplica)

__all__ = ["PROTOCOL", "DistinctReading", "fits"]
