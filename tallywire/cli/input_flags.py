"""The flags that say how a file is read."""

import functools
from typing import Annotated

from ..inputs import ReadOptions
from .options import flag

_input = functools.partial(flag, "Reading files (detected unless given)")


def input_flags(
    format: Annotated[
        str | None, _input("csv, tsv, jsonl, json, parquet, access, w3c, logfmt or lines.", "NAME")
    ] = None,
    encoding: Annotated[str | None, _input("Such as cp1252.", "NAME")] = None,
    delimiter: Annotated[str | None, _input("The character between fields.", "CHAR")] = None,
    decimal: Annotated[str | None, _input("The decimal mark: . or ,", "CHAR")] = None,
    date_order: Annotated[str | None, _input("dmy or mdy.", "ORDER")] = None,
    timezone: Annotated[str | None, _input("Of times without an offset (UTC).", "ZONE")] = None,
    header_line: Annotated[int | None, _input("The line that names the columns.", "N")] = None,
    no_header: Annotated[bool, _input("No line does: the columns are 1, 2, 3...", None, "--no-header")] = False,
    quoting: Annotated[str | None, _input("Of a quote within quotes: double, backslash or none.", "STYLE")] = None,
    keep_totals: Annotated[bool, _input("Count rows labelled Total like any other.", None, "--keep-totals")] = False,
    time_format: Annotated[str | None, _input("unix, days, or a pattern such as %y%m%d.", "FORMAT")] = None,
    log_format: Annotated[str | None, _input("An nginx log_format or Apache LogFormat string.", "FORMAT")] = None,
) -> ReadOptions:
    return ReadOptions(**locals())
