"""`mirror`: a site keeps a copy of what the coordinator believes, and speaks when that leaves the tolerance.

Any report that restores the tolerance is correct, so the proof is the site's check, and the
encoder is free to guess. docs/mirror.md has the guarantee and the format of a message.
"""

from ..replicated import ReplicatedProtocol
from .count import CountReplica, CountSite
from .frequency import FrequencyReplica
from .frequency_site import FrequencySite
from .rank import RankReplica
from .rank_site import RankSite

COUNT = ReplicatedProtocol("mirror", CountSite, CountReplica)
FREQUENCY = ReplicatedProtocol("mirror", FrequencySite, FrequencyReplica)
RANK = ReplicatedProtocol("mirror", RankSite, RankReplica)

__all__ = ["COUNT", "FREQUENCY", "RANK"]
