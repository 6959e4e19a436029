"""What to track, and how well. Each kind of metric has one file, and `kinds.py` has the table of them."""

from .base import Metric, kind_of, method_name, pane_seconds, protocol_of, sliding_protocol_of
from .count import Count
from .distinct import Distinct
from .frequency import Frequency
from .kind import Kind
from .kinds import KINDS, checked, described, from_dict, to_dict
from .labels import label_names, plain_label, with_label_names
from .options import check_name, whole
from .rank import Rank

__all__ = [
    "KINDS",
    "Count",
    "Distinct",
    "Frequency",
    "Kind",
    "Metric",
    "Rank",
    "check_name",
    "checked",
    "described",
    "from_dict",
    "kind_of",
    "label_names",
    "method_name",
    "pane_seconds",
    "plain_label",
    "protocol_of",
    "sliding_protocol_of",
    "to_dict",
    "whole",
    "with_label_names",
]
