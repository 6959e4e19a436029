"""What to track, and how well."""

from .base import (
    KINDS,
    Count,
    Frequency,
    Metric,
    Rank,
    check_name,
    checked,
    from_dict,
    label_names,
    method_name,
    pane_seconds,
    protocol_of,
    sliding_protocol_of,
    to_dict,
    whole,
)

__all__ = [
    "KINDS",
    "Count",
    "Frequency",
    "Metric",
    "Rank",
    "check_name",
    "checked",
    "from_dict",
    "label_names",
    "method_name",
    "pane_seconds",
    "protocol_of",
    "sliding_protocol_of",
    "to_dict",
    "whole",
]
