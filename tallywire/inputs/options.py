"""What the user may say about a file. Each field is the flag of the same name, and None means detect."""

import re
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from tallywire.errors import ConfigError

FORMATS = ("csv", "tsv", "jsonl", "access", "lines")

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

    def __post_init__(self) -> None:
        _check_choice("--format", self.format, FORMATS)
        _check_choice("--decimal", self.decimal, (".", ","))
        _check_choice("--date-order", self.date_order, ("dmy", "mdy"))
        find_zone(self.timezone)
        if self.encoding is not None:
            try:
                b"\n\0\0\0".decode(self.encoding, "replace")
            except (LookupError, TypeError, ValueError):
                raise ConfigError(f"--encoding {self.encoding!r} is unknown; try utf-8, utf-16 or cp1252") from None
        if self.delimiter is not None:
            mark = _DELIMITER_NAMES.get(self.delimiter, self.delimiter) if isinstance(self.delimiter, str) else ""
            if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
                raise ConfigError(
                    f"--delimiter must be 'tab' or one ASCII character but a quote, not {self.delimiter!r}"
                )
            object.__setattr__(self, "delimiter", mark)
        if self.header_line is not None and (type(self.header_line) is not int or self.header_line < 1):
            raise ConfigError(f"--header-line must be a line number from 1 up, not {self.header_line!r}")
        if self.format not in (None, "csv", "tsv") and (self.delimiter or self.header_line):
            raise ConfigError(f"--delimiter and --header-line apply to csv and tsv, not to --format {self.format}")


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
