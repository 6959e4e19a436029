"""What the user may say about a file. Each field is the flag of the same name, and None means detect."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from tallywire.errors import ConfigError

FORMATS = ("csv", "tsv", "jsonl", "json", "parquet", "access", "w3c", "logfmt", "lines")
QUOTINGS = ("double", "backslash", "none")

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_OFFSET = re.compile(r"([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file, where its content does not say."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    header_line: int | None = None
    no_header: bool = False
    quoting: str | None = None
    keep_totals: bool = False
    time_format: str | None = None
    log_format: str | None = None

    def __post_init__(self) -> None:
        _check_choice("--format", self.format, FORMATS)
        _check_choice("--decimal", self.decimal, (".", ","))
        _check_choice("--date-order", self.date_order, ("dmy", "mdy"))
        _check_choice("--quoting", self.quoting, QUOTINGS)
        _check_encoding(self.encoding)
        _check_time_format(self.time_format)
        find_zone(self.timezone)
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter_named(self.delimiter))
        if self.header_line is not None and (type(self.header_line) is not int or self.header_line < 1):
            raise ConfigError(f"--header-line must be from 1 up, not {self.header_line!r}; see also --no-header")
        if self.header_line and self.no_header:
            raise ConfigError("give either --header-line or --no-header")
        if self.log_format is not None:
            if self.format not in (None, "access"):
                raise ConfigError(f"--log-format describes an access log, not --format {self.format}")
            object.__setattr__(self, "format", "access")
        if self.format not in (None, "csv", "tsv") and self.describes_table:
            flags = "--delimiter, --quoting, --header-line and --no-header"
            raise ConfigError(f"{flags} apply to csv and tsv, not to --format {self.format}")

    @property
    def describes_table(self) -> bool:
        return bool(self.delimiter or self.quoting or self.header_line or self.no_header)


def _check_encoding(name: str | None) -> None:
    try:
        b"\n\0\0\0".decode("utf-8" if name is None else name, "replace")
    except (LookupError, TypeError, ValueError):
        raise ConfigError(f"--encoding {name!r} is unknown; try utf-8, utf-16 or cp1252") from None


def _check_time_format(pattern: str | None) -> None:
    if pattern in (None, "unix", "days"):
        return
    try:
        example = datetime(2024, 1, 31, tzinfo=UTC).strftime(str(pattern))
        has_year = any(code in str(pattern) for code in ("%Y", "%y", "%c"))
        is_usable = has_year and datetime.strptime(example, str(pattern)).year == 2024
    except (ValueError, re.error):
        is_usable = False
    if not is_usable:
        raise ConfigError(f"--time-format must be unix, days or a pattern with a year, like %y%m%d, not {pattern!r}")


def _delimiter_named(name: object) -> str:
    mark = _DELIMITER_NAMES.get(name, name) if isinstance(name, str) else ""
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
        raise ConfigError(f"--delimiter must be 'tab' or one ASCII character but a quote, not {name!r}")
    return mark


def _check_choice(flag: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise ConfigError(f"{flag} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def parse_offset(text: str) -> tzinfo | None:
    """The zone of an offset such as +05:30, or None if the text is not one."""
    if not (match := _OFFSET.fullmatch(text)):
        return None
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return timezone(-offset if match[1] == "-" else offset)


def find_zone(name: str | None) -> tzinfo:
    """The zone that --timezone names."""
    if name in (None, "UTC", "utc", "Z"):
        return UTC
    try:
        return parse_offset(str(name)) or ZoneInfo(str(name))
    except (KeyError, OSError, ValueError):
        raise ConfigError(f"--timezone {name!r} is unknown; give one like Europe/Paris, UTC or +05:30") from None
