"""PromQL's four matchers, by which a query chooses labels and tags: `=`, `!=`, `=~` and `!~`."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .. import limits
from ..errors import InvalidValue
from .metrics.elements import shown
from .metrics.metric import label_value
from .patterns import compiled, matches, pattern_text

QUOTED = r""""[^"]*"|'[^']*'|`[^`]*`"""

_SIGNS = ("=", "!=", "=~", "!~")
_IN_A_LIST = re.compile(
    rf"\s*(?P<name>{QUOTED}|[^=,!~]+?)\s*(?P<sign>=~|!~|!=|=(?!=))\s*(?P<value>{QUOTED}|[^,]*?)\s*(?:,|\Z)"
)
_ALONE = re.compile(r"(?P<name>[^=]+?)(?P<sign>=~|!~|!=|=)(?P<value>.*)", re.DOTALL)
_PLAIN_WORD = re.compile(r"(?:\.?[\w/-])+")
_EXAMPLE = """NAME=VALUE, or the same with !=, =~ or !~, as in status=~"5..\""""


class Matcher(NamedTuple):
    """A condition on the value of one label or tag. The wire carries its fields in this order, the last optionally."""

    name: str
    value: str
    sign: str = "="

    def __str__(self) -> str:
        return f'{self.name}{self.sign}"{self.value}"' if self.is_pattern else f"{self.name}{self.sign}{self.value}"

    @property
    def is_pattern(self) -> bool:
        return self.sign[-1] == "~"

    def holds(self, text: str) -> bool:
        return (matches(self.value, text) if self.is_pattern else text == self.value) == (self.sign[0] == "=")


#: Matchers that must all hold.
Where = tuple[Matcher, ...]


def equalities(where: Iterable[Matcher]) -> dict[str, str]:
    return {name: value for name, value, sign in where if sign == "="}


def where_equal(values: Mapping[str, str]) -> Where:
    return tuple(map(Matcher, values, values.values()))


def added(where: Where, more: Where) -> Where:
    """In a fixed order. A name can equal only one value, so a later one replaces an earlier."""
    both = (*where, *more)
    found = {*where_equal(equalities(both)), *(matcher for matcher in both if matcher.sign != "=")}
    if len(found) > limits.MATCHERS:
        raise InvalidValue(f"a query may have {limits.MATCHERS} matchers, not {len(found):,}")
    return tuple(sorted(found))


def plain_where(given: Any) -> Where:
    """From a mapping of names to values or compiled patterns, from text, or from a list of any of those."""
    parts = given.items() if isinstance(given, Mapping) else [given] if isinstance(given, str) else given
    if not isinstance(parts, Iterable):
        raise InvalidValue(f"where must map label names to values, not {shown(given)}")
    return added((), tuple(matcher for part in parts for matcher in _plain_part(part)))


def _plain_part(part: Any) -> Sequence[Matcher]:
    match part:
        case str():
            return read_list(part)
        case (str(name), re.Pattern() as pattern):
            return [_checked(name, pattern_text(pattern), "=~")]
        case (str(name), value):
            return [Matcher(name, label_value(value))]
        case (str(name), str(value), sign) if sign in _SIGNS:
            return [_checked(name, value, sign)]
        case (name, _):
            raise InvalidValue(f"a label is named by text, not {shown(name)}")
    raise InvalidValue(f"where must map label names to values, not {shown(part)}")


def _checked(name: str, value: str, sign: str) -> Matcher:
    matcher = Matcher(name, value, sign)
    (compiled if matcher.is_pattern else label_value)(value)
    return matcher


# Matchers as text.


def read_list(text: str) -> list[Matcher]:
    """From what stands between a rule's braces, such as `route=/search, status=~"5.."`."""
    if len(text) > limits.MATCHERS_CHARS:
        raise InvalidValue(f"a list of matchers may have {limits.MATCHERS_CHARS:,} characters, not {len(text):,}")
    found: list[Matcher] = []
    while text := text.strip():
        if not (one := _IN_A_LIST.match(text)):
            raise InvalidValue(f"labels are given as {_EXAMPLE}, not as {text!r:.60}")
        found.append(_read(unquoted(one["name"]), one["sign"], one["value"]))
        text = text[one.end() :]
    return list(unrepeated(found))


def read_one(text: str) -> Matcher:
    """From a flag or a URL's parameter, whose value may hold commas and spaces."""
    if not (one := _ALONE.fullmatch(text)):
        raise InvalidValue(f"labels are given as {_EXAMPLE}, not as {text!r:.60}")
    name, sign, value = one.group("name", "sign", "value")
    # `path=~bob` may also mean that the path is `~bob`, and does so in programs that know only `=`.
    return _read(name, sign, f"~?{value}" if sign == "=~" and _PLAIN_WORD.fullmatch(value) else value)


def unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(QUOTED, text) else text


def _read(name: str, sign: str, value: str) -> Matcher:
    """PromQL doubles a backslash inside quotes, and most people do not, so in a pattern both mean one."""
    text = unquoted(value)
    is_doubled = sign[-1] == "~" and text != value and not value.startswith("`")
    return _checked(name, text.replace("\\\\", "\\") if is_doubled else text, sign)


def unrepeated(matchers: Iterable[Matcher]) -> Where:
    """Those that were typed together. Raises `InvalidValue` if they give a name two values."""
    given = tuple(matchers)
    where = added((), given)
    if replaced := set(given) - set(where):
        name = min(replaced).name
        raise InvalidValue(f'the label {name!r:.60} is given twice; for either value, write {name:.60}=~"A|B"')
    return where


# A matcher that chooses nothing.

_STATUS_CLASS = re.compile(r"\d[xX*]{1,2}")
_LISTED_VALUES = 8


def unknown_value(matcher: Matcher, known: Sequence[str]) -> str:
    """A sentence for a matcher that holds for none of the known values of its name, with what would work."""
    name, value, _ = matcher
    lack = f"no {name} matches {value!r:.80}" if matcher.is_pattern else f"there is no {name} {value!r:.80}"
    if _STATUS_CLASS.fullmatch(value):
        return f'{lack}; for all of those, write {name}=~"{value[0]}.."'
    if not known:
        return f"{lack}; there is none yet"
    (nearest,) = difflib.get_close_matches(value, known, n=1, cutoff=0)
    hint = f"{lack}; the nearest known one is {nearest!r:.80}"
    if not matcher.is_pattern and re.search(r"[*|]|\.\.", value):
        return f"{hint}, and a pattern needs =~, in which any text is .*"
    return f"{hint}, of {', '.join(known):.200}" if 1 < len(known) <= _LISTED_VALUES else hint
