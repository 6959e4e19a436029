"""Regular expressions that match in linear time, so that no query can stall a coordinator.

Python's `re` tries one way after another, which can take exponential time. Here each part of a pattern is a *step*,
which turns the set of all places in the text that have been reached into the set of those reached after it. A set is
the bits of one integer, so a step is a few operations on that, and each step is taken once. Only a group that repeats
without limit would need more, and so it is refused.
"""

import re
import warnings
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from operator import or_

from .. import limits
from ..errors import InvalidValue

_TOKEN = re.compile(r"\[\^?\]?(?:\\.|[^\]\\])*+\]|\\.|\(\?(?:P<\w+>|<?.)|(?:[*+?]|\{(?:\d+,?\d*|,\d+)\})[?+]?|.", re.S)
_REPEAT = re.compile(r"([*+?]|\{(\d*)(,?)(\d*)\})([?+]?)")
_ESCAPE = re.compile(r"\\([^dDsSwWtnr\W])")
_RANGE = re.compile(r"(?=(.)-\\?(.).)", re.S)
_IGNORING_CASE = "(?i)"

_TIMES = {"*": (0, None), "+": (1, None), "?": (0, 1)}
_OTHER_GROUPS = {"(?=": "a look-ahead", "(?!": "a look-ahead", "(?<=": "a look-behind", "(?<!": "a look-behind"}
_WIDEST_RANGE = 1000  # characters, each of which `re` visits when it compiles a class


class _Text:
    """A text that is being matched. Bit i of a set stands for the place before its character i."""

    def __init__(self, text: str) -> None:
        self.end = 1 << len(text)
        self._text = text
        self._found: dict[re.Pattern[str], int] = {}

    def places(self, runs: re.Pattern[str]) -> int:
        """Those of the characters of one class."""
        if runs not in self._found:
            self._found[runs] = sum((1 << run.end()) - (1 << run.start()) for run in runs.finditer(self._text))
        return self._found[runs]


_Step = Callable[[_Text, int], int]


def _character(runs: re.Pattern[str], text: _Text, reached: int) -> int:
    return (reached & text.places(runs)) << 1


def _any_number(runs: re.Pattern[str], text: _Text, reached: int) -> int:
    """An addition's carry runs from a place to the end of its run of fitting characters."""
    fitting = text.places(runs)
    return ((reached & fitting) + fitting) ^ fitting | reached


def _perhaps(step: _Step, text: _Text, reached: int) -> int:
    return reached | step(text, reached)


def _one_of(branches: list[list[_Step]], text: _Text, reached: int) -> int:
    def through(steps: list[_Step]) -> int:
        places = reached
        for step in steps:
            if not (places := step(text, places)):
                break
        return places

    return reduce(or_, map(through, branches))


class _Parser:
    """The reader of one pattern. Each method gives steps, and their number with all repetitions written out."""

    def __init__(self, pattern: str) -> None:
        self._flags = re.S | (re.I if pattern.startswith(_IGNORING_CASE) else 0)
        self._tokens: list[str] = _TOKEN.findall(pattern.removeprefix(_IGNORING_CASE))[::-1]

    def group(self, depth: int) -> tuple[_Step, int]:
        if depth > limits.PATTERN_DEPTH:
            raise InvalidValue(f"groups that are nested more than {limits.PATTERN_DEPTH} deep")
        branches: list[list[_Step]] = [[]]
        size = 1
        while (token := self._tokens.pop() if self._tokens else "") not in ("", ")"):
            if token == "|":
                branches.append([])
                size += 1
            else:
                steps, more = self._repeated(token, depth)
                branches[-1] += steps
                size = _checked_size(size + more)
        if bool(token) != bool(depth):
            raise InvalidValue("a bracket without its partner")
        return partial(_one_of, branches), size

    def _repeated(self, token: str, depth: int) -> tuple[list[_Step], int]:
        runs = None if token[0] in "(^$" else self._class(token)
        step, size = self._other(token, depth) if runs is None else (partial(_character, runs), 1)
        if not (repeat := self._tokens and _REPEAT.fullmatch(self._tokens[-1])):
            return [step], size
        self._tokens.pop()
        sign, fewest, comma, up_to, manner = repeat.groups()
        least, most = _TIMES.get(sign) or (int(fewest or 0), int(up_to) if up_to else None if comma else int(fewest))
        if token in "^$":
            raise InvalidValue(f"a {sign} with nothing to repeat")
        if manner == "+":
            raise InvalidValue(f"the possessive repetition {repeat[0]}")
        if most is not None and most < least:
            raise InvalidValue(f"the impossible repetition {sign}")
        size = _checked_size(size * (least + 1 if most is None else most))
        if most is not None:
            return [step] * least + [partial(_perhaps, step)] * (most - least), size
        if runs is None:
            raise InvalidValue(f"a group that is repeated without limit by {sign}; give it a limit, as in {{0,5}}")
        return [step] * least + [partial(_any_number, runs)], size

    def _other(self, token: str, depth: int) -> tuple[_Step, int]:
        if token in "^$":
            return (lambda text, reached: reached & (1 if token == "^" else text.end)), 1
        if token in ("(", "(?:") or (token.endswith(">") and token.startswith("(?P<")):
            return self.group(depth + 1)
        raise InvalidValue(f"{_OTHER_GROUPS.get(token, 'a flag or a special group')}, {token}")

    def _class(self, token: str) -> re.Pattern[str]:
        """What finds the runs of one character, or of one class of them. That takes `re` no second try."""
        if _REPEAT.fullmatch(token):
            raise InvalidValue(f"a {token} with nothing to repeat")
        if escape := _ESCAPE.search(token.replace("\\\\", "")):
            raise InvalidValue(f"{'a back-reference' if escape[1].isdigit() else 'the escape'} {escape[0]}")
        if "[:" in token[1:]:
            raise InvalidValue("a POSIX class; write its characters, as in [a-z]")
        if any(ord(last) - ord(first) > _WIDEST_RANGE for first, last in _RANGE.findall(token)):
            raise InvalidValue(f"a range of more than {_WIDEST_RANGE:,} characters")
        try:
            with warnings.catch_warnings(action="ignore"):  # of signs that may one day have a meaning inside a class
                return re.compile(f"(?:{token})++", self._flags)
        except re.error:
            raise InvalidValue(f"the malformed or unfinished {token:.40}") from None


def _checked_size(steps: int) -> int:
    if steps > limits.PATTERN_STEPS:
        raise InvalidValue(f"more than {limits.PATTERN_STEPS:,} parts, once its repetitions are written out")
    return steps


@lru_cache(maxsize=limits.CACHED_PATTERNS)
def compiled(pattern: str) -> _Step:
    """Raises `InvalidValue`, which names what is not allowed."""
    try:
        if len(pattern) > limits.PATTERN_CHARS:
            raise InvalidValue(f"more than {limits.PATTERN_CHARS:,} characters")
        return _Parser(pattern).group(0)[0]
    except InvalidValue as refusal:
        raise InvalidValue(f"the pattern {pattern!r:.60} is not allowed, since it has {refusal}") from None


@lru_cache(maxsize=limits.CACHED_MATCHES)
def matches(pattern: str, text: str) -> bool:
    """Whether the whole text does, as in PromQL."""
    own = _Text(text)
    return bool(compiled(pattern)(own, 1) & own.end)


def pattern_text(pattern: re.Pattern[str]) -> str:
    """A caller's compiled pattern as the text that is sent."""
    if not isinstance(pattern.pattern, str) or pattern.flags & ~(re.I | re.S | re.U):
        raise InvalidValue(f"a pattern must be text, with no flag but re.IGNORECASE, not {pattern!r:.100}")
    text = pattern.pattern.removeprefix(_IGNORING_CASE)
    return _IGNORING_CASE + text if pattern.flags & re.I else text
