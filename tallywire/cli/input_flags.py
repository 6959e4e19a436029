"""The flags that say how a file is read."""

import functools
from typing import Annotated

from ..inputs import ReadOptions
from .options import flag

_input = functools.partial(flag, "Reading files (detected unless given)")


def input_flags(
    format: Annotated[str | None, _input("csv, tsv, jsonl, access or lines.", "NAME")] = None,
    encoding: Annotated[str | None, _input("Such as cp1252.", "NAME")] = None,
    delimiter: Annotated[str | None, _input("The character between fields.", "CHAR")] = None,
    decimal: Annotated[str | None, _input("The decimal mark: . or ,", "CHAR")] = None,
    date_order: Annotated[str | None, _input("dmy or mdy.", "ORDER")] = None,
    timezone: Annotated[str | None, _input("Of times without an offset (UTC).", "ZONE")] = None,
    header_line: Annotated[int | None, _input("The line that names the columns.", "N")] = None,
) -> ReadOptions:
    return ReadOptions(**locals())
