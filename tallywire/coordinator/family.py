"""All definitions of one name.

During a deploy, old and new code define a metric differently, and each definition has a track
of its own. One is the primary: it says what the name means. Those that can be added to it are
in its answers. The others are in conflict, and are kept apart, so that nothing is lost.
"""

from .. import limits
from ..metrics import Metric, label_names, method_name, pane_seconds
from ..metrics.labels import with_label_names
from ..metrics.variants import conflict, identity
from ..wire.keys import Label, is_own
from .track import Track


class Family:
    """A `configured` primary was given by the operator, and no site can displace it."""

    def __init__(self, tracks: list[Track], primary: Track, *, configured: bool) -> None:
        self.tracks = tracks  # oldest first
        self.primary = primary
        self.configured = configured
        self.merged: list[Track] = []
        self.regroup()

    def regroup(self) -> None:
        """Call it after `tracks` or `primary` has changed."""
        self.merged = []
        for track in [self.primary, *self.tracks]:
            # Each must suit all the others: one without a unit suits two whose units differ.
            if track not in self.merged and not any(conflict(other.metric, track.metric) for other in self.merged):
                self.merged.append(track)
        self.merged.sort(key=lambda track: track.number)
        for track in self.merged:
            track.kept = max(other.metric.panes for other in self.merged)

    def find(self, metric: Metric) -> Track | None:
        wanted = identity(metric)
        return next((track for track in self.tracks if not track.superseded and identity(track.metric) == wanted), None)

    def trouble(self, track: Track) -> str:
        """Why a track is not in the answers, or nothing if it is."""
        if track in self.merged:
            return ""
        reason = next(filter(None, (conflict(other.metric, track.metric) for other in self.merged)))
        return (
            f"a {method_name(track.metric)} {track.metric.kind} named {track.metric.name!r} is in conflict with the"
            f" coordinator's metric of that name: {reason}. Its elements are kept out of the answers; use another"
            " name, or have the operator reset the metric once the other definition is out of use"
        )

    def presented(self, now: float) -> Metric:
        """The primary's definition, with every label name that some element in the answers may have."""
        metric = self.primary.metric
        if len(self.merged) == 1:
            return metric
        live = [self.primary, *(track for track in self.merged if track.users or not track.is_empty(now))]
        names = tuple(dict.fromkeys(name for track in live for name in label_names(track.metric)))
        widest = (label_names(track.metric) for track in live if len(label_names(track.metric)) == len(names))
        names = next(widest, names)
        return metric if names == label_names(metric) else with_label_names(metric, names)

    def elect(self, now: float) -> bool:
        """Make the newest definition in use the primary, unless that would hide live answers. Say if it changed."""
        if self.configured or len(self.tracks) == 1:
            return False
        eligible = [track for track in self.tracks if not track.superseded]
        rivals = [track for track in eligible if track not in self.merged and (track.users or not track.is_empty(now))]
        if rivals and not any(_outranks(track, rivals[-1], now) for track in self.merged):
            chosen = rivals[-1]
        else:
            chosen = next((track for track in reversed(eligible) if track in self.merged and track.users), self.primary)
        if chosen is self.primary:
            return False
        self.primary = chosen
        self.regroup()
        return True

    def spare(self, now: float, idle: float = limits.IDLE_SECONDS) -> list[Track]:
        """The tracks that hold nothing, and that nobody has used for so many seconds."""
        unused = [track for track in self.tracks if not track.users and now - (track.used or 0) >= idle]
        return [track for track in unused if track.is_empty(now) and not track.missing_since(track.first(now))]

    def discard(self, track: Track) -> None:
        """Let go of a spare track. Its counters go to the primary, so that they do not fall."""
        heir = self.primary
        if track in self.merged:
            heir.dropped += track.dropped
            heir.late += track.late
            heir.late_reports += track.late_reports
            for label, totals in track.all_totals().items():
                heir.add_totals(projected(label, track.metric, heir.metric), totals)
        self.tracks.remove(track)
        self.regroup()


def projected(label: Label, source: Metric, target: Metric) -> Label:
    """A label of one definition as one of another. A value that the first does not have is empty."""
    names, own = label_names(target), label_names(source)
    if names == own:
        return label
    if not names:
        return None
    if label is not None and not is_own(label):
        return label
    values = dict(zip(own, label if isinstance(label, tuple) else (str(label),), strict=False))
    filled = tuple(values.get(name, "") for name in names)
    return filled if len(filled) > 1 else filled[0]


def _outranks(held: Track, rival: Track, now: float) -> bool:
    """Data holds a name, except that a sliding window gives way to one of another length, as it would soon empty."""
    only_resized = held.metric.over and pane_seconds(rival.metric) and held.metric.kind == rival.metric.kind
    return bool(held.users) or not (only_resized or held.is_empty(now))
