"""Prometheus's text format, gathered a line at a time. It wants the series of a family together, in any order."""

import hashlib
import math
from collections.abc import Iterator, Mapping

from .. import limits

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class TrackedMetric:
    """The series of one name. `labels` are always the result of `spelt`, or several of those added up."""

    def __init__(self, name: str, kind: str, about: str) -> None:
        self._name = name
        about = about.replace("\\", r"\\").replace("\n", r"\n")
        self.lines = [f"# HELP {name} {about}\n# TYPE {name} {kind}\n"]

    def add(self, labels: str, number: float, ending: str = "") -> None:
        braced = f"{{{labels[:-1]}}}" if labels else ""
        self.lines.append(f"{self._name}{ending}{braced} {_number(number)}\n")


class Exposition:
    """One scrape's families."""

    def __init__(self) -> None:
        self._families: dict[str, TrackedMetric] = {}

    def family(self, name: str, kind: str, about: str) -> TrackedMetric:
        """The first to ask for a name gives its help."""
        if name not in self._families:
            self._families[name] = TrackedMetric(name, kind, about)
        return self._families[name]

    def add(self, name: str, kind: str, about: str, labels: str, number: float) -> None:
        self.family(name, kind, about).add(labels, number)

    def pieces(self) -> Iterator[str]:
        for family in self._families.values():
            for start in range(0, len(family.lines), limits.HTTP_PIECE_LINES):
                yield "".join(family.lines[start : start + limits.HTTP_PIECE_LINES])


def spelt(labels: Mapping[str, str]) -> str:
    """Each with a comma after it, so that two results can be added."""
    return "".join([f'{name}="{_escaped(_bounded(value))}",' for name, value in labels.items()])


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


def _bounded(text: str) -> str:
    """The short form is longer than any text that is kept whole, so it cannot equal one."""
    if len(text) <= limits.SERIES_TEXT_CHARS:
        return text
    return f"{text[: limits.SERIES_TEXT_CHARS]}…{hashlib.sha256(text.encode()).hexdigest()[:32]}"


def _number(number: float) -> str:
    if math.isfinite(number):
        return repr(float(number))
    return "NaN" if math.isnan(number) else "+Inf" if number > 0 else "-Inf"
