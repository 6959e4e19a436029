"""Tags describe a site, as labels describe an element."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from .. import limits
from ..errors import ConfigError
from ..protocols.shapes import text_bytes
from .metrics import Metric
from .metrics.elements import plain_part, shown

#: Pairs of a name and a value, in the order of the names. A tag that a site lacks has the empty value.
Tags = tuple[tuple[str, str], ...]

TAGS_VARIABLE = "TALLYWIRE_TAGS"

#: A query may name these before any site has them, so that a rule can be started ahead of its service.
USUAL_TAGS = ("service", "version")

#: What stands for a site's tags in a metric that has no room for one more set of them.
OTHER_TAGS: Tags = (("tallywire_other_tags", "true"),)

_RESERVED = "tallywire_"


def plain_tags(given: Mapping[str, str | int]) -> Tags:
    """Raises `ConfigError`. A tag whose value is empty is left out."""
    if not isinstance(given, Mapping):
        raise ConfigError(f"tags must map names to values, as in {{'service': 'shop'}}, not {shown(given)}")
    tags = []
    for name, value in given.items():
        if not _is_name(name := plain_part(name)):
            raise ConfigError(
                f"a tag's name must be up to {limits.TAG_CHARS} letters, digits, dots, dashes and underscores, and"
                f" begin with a letter but not with {_RESERVED}, not {shown(name)}"
            )
        text = plain_part(value)
        text = str(text) if type(text) is int and text.bit_length() <= 64 else text
        if text != "" and not _is_value(text):
            raise ConfigError(
                f"the tag {name} must be an integer or printable text of up to {limits.TAG_CHARS} characters,"
                f" not {shown(value)}"
            )
        tags += [(name, text)] if text else []
    if len(tags) > limits.TAGS:
        raise ConfigError(f"a site may have {limits.TAGS} tags, not {len(tags):,}")
    return tuple(sorted(tags))


def tags_from_text(pairs: Sequence[str], source: str) -> dict[str, str]:
    """From texts such as `service=shop`. `source` names where they come from, for an error."""
    tags = {}
    for pair in pairs:
        name, sign, value = map(str.strip, pair.partition("="))
        if not sign:
            raise ConfigError(f"{source} takes NAME=VALUE, as in service=shop, not {shown(pair)}")
        if name in tags:
            raise ConfigError(f"{source} gives the tag {name:.100} twice")
        tags[name] = value
    return tags


def are_tags(tags: Any) -> bool:
    """Whether a value from the wire or from storage could be a result of `plain_tags`."""
    if type(tags) is not tuple or len(tags) > limits.TAGS:
        return False
    if not all(type(tag) is tuple and len(tag) == 2 and _is_name(tag[0]) and _is_value(tag[1]) for tag in tags):
        return False
    return [name for name, _ in tags] == sorted(dict(tags))


def tag_names(metric: Metric) -> tuple[str, ...]:
    """Those beside `USUAL_TAGS` that the coordinator knew, if the metric came from one."""
    return getattr(metric, "_tag_names", ())


def with_tag_names(metric: Metric, names: tuple[str, ...]) -> Metric:
    """The metric as a view gets it, so that the view can tell a tag from a misspelt label without asking."""
    if not names:
        return metric
    shown_as = copy.copy(metric)
    object.__setattr__(shown_as, "_tag_names", names)
    return shown_as


def _is_name(name: Any) -> bool:
    if type(name) is not str or len(name) > limits.TAG_CHARS or name.startswith(_RESERVED):
        return False
    return name.isascii() and name[:1].isalpha() and all(char.isalnum() or char in "._-" for char in name)


def _is_value(value: Any) -> bool:
    return type(value) is str and 0 < len(value) <= limits.TAG_CHARS and value.isprintable() and text_bytes(value) > 0
