"""The description of an experiment. Every combination of the listed settings is a case."""

import numbers
import os
import tomllib
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from itertools import product
from pathlib import Path
from typing import Any, Self

from .. import limits
from ..errors import ConfigError
from ..inputs import ReadOptions
from ..metrics import KINDS, Count, check_name, whole
from ..protocols import Protocol
from .arrivals import ARRIVALS
from .elements import ITEMS, VALUES
from .methods import anchored, resolve
from .model import Case
from .recording import Playback, Recording

_SITES, _N = 16, 10**6  # unless a file says otherwise
_MOST_TRIALS = _MOST_CHECKS = 10**6


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """The settings from `problem` to `values` take one value or a list.

    problem: `count`, `frequency` or `rank`.
    method: a built-in name, a `Protocol`, `module:attribute` or `path.py:attribute`.
    sites, n: k and N. They default to 16 and a million, or to what `file` has.
    arrivals: `uniform`, `round-robin`, `one-site`, `skewed`, `bursty`, `hard-one-way` or `hard-two-way`.
    items: `zipf` or `distinct`, for a frequency.
    values: `drifting`, `sorted`, `periodic` or `tied`, for a rank.
    trials, seed: the trials of each case have the seeds `seed`, `seed` + 1 and so on.
    checks: at how many evenly spaced times the answers are compared with the exact ones.
    one_at_a_time: make one call for each element, in the order of arrival. It is slow.
    file: take the elements from its `value_column`, and their sites from its `site_column` or from `arrivals`.
    read: how to read the file, where its content does not say: `format`, `delimiter`, `encoding` and so on.
    """

    problem: str | Sequence[str] = "count"
    method: str | Protocol | Sequence[str | Protocol] = "dithered"
    sites: int | Sequence[int] | None = None
    eps: float | Sequence[float] = 0.01
    delta: float | Sequence[float] = 0.01
    n: int | Sequence[int] | None = None
    arrivals: str | Sequence[str] | None = None
    items: str | Sequence[str] | None = None
    values: str | Sequence[str] | None = None
    horizon: int | None = None
    trials: int = 1
    seed: int = 0
    checks: int = 50
    one_at_a_time: bool = False
    file: str | os.PathLike[str] | None = None
    site_column: str | None = None
    value_column: str | None = None
    read: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        choices: dict[str, Collection[str]] = {"problem": KINDS, "arrivals": ARRIVALS, "items": ITEMS, "values": VALUES}
        for name in ("problem", "method", "sites", "eps", "delta", "n", "arrivals", "items", "values"):
            given = getattr(self, name)
            if given is None and name not in ("problem", "method", "eps", "delta"):
                continue
            object.__setattr__(self, name, values := tuple(listed(given)))
            if not values:
                raise ConfigError(f"{name} needs at least one value")
            for value in values if name in choices else ():
                if not isinstance(value, str) or value not in choices[name]:
                    raise ConfigError(f"{name} must be one of {', '.join(choices[name])}, not {value!r}")
        for method, eps, delta in product(listed(self.method), listed(self.eps), listed(self.delta)):
            Count("m", eps, delta, resolve(method), horizon=self.horizon)
        for name, most in (("sites", limits.SITES), ("n", limits.TOTAL)):
            if getattr(self, name):
                object.__setattr__(self, name, tuple(whole(value, most, name) for value in getattr(self, name)))
        for name, most in (("trials", _MOST_TRIALS), ("checks", _MOST_CHECKS), ("horizon", limits.TOTAL)):
            if name != "horizon" or self.horizon is not None:
                object.__setattr__(self, name, whole(getattr(self, name), most, name))
        if not isinstance(self.seed, numbers.Integral) or isinstance(self.seed, bool) or self.seed < 0:
            raise ConfigError(f"a seed must be a whole number that is not negative, not {self.seed!r}")
        if not isinstance(self.one_at_a_time, bool):
            raise ConfigError(f"one_at_a_time must be true or false, not {self.one_at_a_time!r}")
        self._check_file()

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], **overrides: Any) -> Self:
        """The keys are the names of the settings. Paths in the file are taken from its own directory."""
        try:
            settings = tomllib.loads(Path(path).read_text("utf-8-sig"))
        except (OSError, ValueError) as error:
            raise ConfigError(f"cannot read {os.fspath(path)!r}: {getattr(error, 'strerror', error)}") from None
        _check_keys(settings | overrides, cls, "a sweep")
        if isinstance(settings.get("file"), str):
            settings["file"] = Path(path).parent / settings["file"]
        if "method" in settings:
            settings["method"] = [anchored(method, Path(path).parent) for method in listed(settings["method"])]
        return cls(**settings | overrides)

    def _check_file(self) -> None:
        if not isinstance(self.read, dict):
            raise ConfigError(f"read must be a table of options, not {self.read!r}")
        _check_keys(self.read, ReadOptions, "read")
        ReadOptions(**self.read)
        for name in ("site_column", "value_column"):
            if getattr(self, name) is not None:
                check_name(getattr(self, name), name)
        if self.file is None:
            if self.site_column or self.value_column or self.read:
                raise ConfigError("site_column, value_column and read need a file")
        elif not isinstance(self.file, str | os.PathLike) or not os.path.isfile(self.file):
            raise ConfigError(f"{str(self.file)!r} is not a regular file, which each trial could read anew")
        elif self.items or self.values or (self.arrivals and self.site_column):
            raise ConfigError("a file takes the place of items and values, and its site_column that of arrivals")
        elif not self.value_column and set(self.problem) != {"count"}:
            raise ConfigError("a frequency or a rank from a file needs a value_column")


def cases(sweep: Sweep) -> Iterator[Case]:
    recording = None
    if sweep.file is not None:
        path = os.path.abspath(sweep.file)
        recording = Recording(path, sweep.site_column, sweep.value_column, ReadOptions(**sweep.read))
    methods = [anchored(method, Path()) for method in listed(sweep.method)]
    for problem in listed(sweep.problem):
        elements = {"count": "", "frequency": sweep.items or "zipf", "rank": sweep.values or "drifting"}[problem]
        sites, lengths, skipped = _SITES, listed(sweep.n or _N), 0
        if recording:
            rows, named, skipped = Playback(recording, problem).survey()
            sites, lengths = named or _SITES, listed(sweep.n or rows)
            elements = elements and str(sweep.value_column)
            if max(lengths) > rows:
                raise ConfigError(f"n is {max(lengths):,}, but {recording.path!r} has {rows:,} usable rows")
        arrivals = sweep.site_column or sweep.arrivals or "uniform"
        axes = map(listed, (arrivals, elements, sweep.sites or sites, sweep.eps, sweep.delta, lengths, methods))
        for where, what, k, eps, delta, n, method in product(*axes):
            settings = k, float(eps), float(delta), sweep.horizon, n, sweep.checks, sweep.one_at_a_time
            yield Case(problem, method, where, what, *settings, recording, skipped)


def listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes | dict) else [given]


def _check_keys(given: Iterable[str], model: Any, what: str) -> None:
    known = [option.name for option in fields(model)]
    for key in given:
        if key not in known:
            raise ConfigError(f"{what} has no setting {key!r}; it has {', '.join(known)}")
