"""What a cell looks like, before anything is known of its column."""

import re

from tallywire.inputs.numbers import is_number, tidy
from tallywire.inputs.times import is_time
from tallywire.inputs.units import split_terms

_ADDRESS = re.compile(r"\d{1,3}(?:\.\d{1,3}){3}|[^@\s]+@[^@\s]+\.\w+|https?://\S+")


def shape_of(cell: str) -> str:
    """One of "address", "number", "time" and, for anything else, "name"."""
    if _ADDRESS.fullmatch(cell):
        return "address"
    if is_number(cell) or split_terms(tidy(cell)):
        return "number"
    return "time" if is_time(cell) else "name"
