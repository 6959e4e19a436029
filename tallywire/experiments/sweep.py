"""What an experiment is to measure: a `Sweep` checks its settings, and `cases` lists their combinations."""

import hashlib
import importlib
import math
import numbers
import os
import sys
import tomllib
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from datetime import timedelta
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from .. import limits
from ..core.metrics import Metric, check_name, whole
from ..core.metrics.metric import seconds
from ..errors import ConfigError
from ..inputs import ReadOptions
from ..protocols import Protocol
from .problems import PROBLEMS
from .workload import ARRIVALS, ITEMS, VALUES, DataFile, FileSummary, Playback, Window, Workload

#: The built-in methods that can pose every problem. Plots give each its colour by its place here.
METHODS = ("dithered", "randomized", "deterministic", "sampling", "exact", "mirror")


_WITHOUT_A_FILE = FileSummary(rows=10**6, sites=16, skipped=0)
_RATE = 1000  # elements a second, unless given
_ALWAYS_LISTED = ("problem", "method", "eps", "delta")
_LISTED_IF_GIVEN = ("sites", "n", "arrivals", "items", "values")
_CHOICES: dict[str, Collection[str]] = {"problem": PROBLEMS, "arrivals": ARRIVALS, "items": ITEMS, "values": VALUES}


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """A sweep is the description of an experiment. Every combination of its settings is run.

    The settings from `problem` to `values` take one value or a list.

    problem: `count`, `frequency` or `rank`.
    method: a built-in name, a `Protocol`, `module:attribute` or `path.py:attribute`. The default is `dithered`,
        or `mirror` with `over`.
    sites, n: k and N. They default to 16 and a million, or to what `file` has.
    arrivals: `uniform`, `round-robin`, `one-site`, `skewed`, `bursty`, `hard-one-way` or `hard-two-way`.
    items: `zipf` or `distinct`, for a frequency.
    values: `drifting`, `sorted`, `periodic` or `tied`, for a rank.
    horizon, over, tail, precision: as on a metric.
    rate: with `over`, the elements a second at all sites together; 1,000 unless given.
    trials, seed: the trials of each case have the seeds `seed`, `seed` + 1 and so on.
    checks: at how many evenly spaced times the answers are compared with the exact ones.
    one_at_a_time: make one call for each element, in the order of arrival. It is slow.
    file: take the elements from its `value_column`, and their sites from its `site_column` or from `arrivals`.
    read: how to read the file, where its content does not say: `format`, `delimiter`, `encoding` and so on.
    """

    problem: str | Sequence[str] = "count"
    method: str | Protocol | Sequence[str | Protocol] = ""
    sites: int | Sequence[int] | None = None
    eps: float | Sequence[float] = 0.01
    delta: float | Sequence[float] = 0.01
    n: int | Sequence[int] | None = None
    arrivals: str | Sequence[str] | None = None
    items: str | Sequence[str] | None = None
    values: str | Sequence[str] | None = None
    horizon: int | None = None
    over: float | str | timedelta | None = None
    rate: float | None = None
    tail: float = 0.1
    precision: float = 0.01
    trials: int = 1
    seed: int = 0
    checks: int = 50
    one_at_a_time: bool = False
    file: str | os.PathLike[str] | None = None
    site_column: str | None = None
    value_column: str | None = None
    read: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.method == "":
            self._set("method", "dithered" if self.over is None else "mirror")
        self._make_lists()
        self._check_numbers()
        self._check_metrics()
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
            settings["method"] = [_anchored(method, Path(path).parent) for method in listed(settings["method"])]
        return cls(**settings | overrides)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _make_lists(self) -> None:
        for name in (*_ALWAYS_LISTED, *(name for name in _LISTED_IF_GIVEN if getattr(self, name) is not None)):
            self._set(name, tuple(listed(getattr(self, name))))
            if not getattr(self, name):
                raise ConfigError(f"{name} needs at least one value")
        for name, choices in _CHOICES.items():
            for value in getattr(self, name) or ():
                if not isinstance(value, str) or value not in choices:
                    raise ConfigError(f"{name} must be one of {', '.join(choices)}, not {value!r}")

    def _check_numbers(self) -> None:
        for name, most in (("sites", limits.SITES), ("n", limits.TOTAL)):
            if getattr(self, name):
                self._set(name, tuple(whole(value, most, name) for value in getattr(self, name)))
        self._set("trials", whole(self.trials, limits.SWEEP_REPEATS, "trials"))
        self._set("checks", whole(self.checks, limits.SWEEP_REPEATS, "checks"))
        if self.horizon is not None:
            self._set("horizon", whole(self.horizon, limits.TOTAL, "horizon"))
        if self.rate is not None:
            if self.over is None:
                raise ConfigError("rate needs over: without a window, time plays no part")
            if not isinstance(self.rate, numbers.Real) or isinstance(self.rate, bool) or not 0 < self.rate < math.inf:
                raise ConfigError(f"rate must be a number above 0, not {self.rate!r}")

    def _check_metrics(self) -> None:
        """The metrics themselves refuse what is wrong, and now rather than in the middle of a sweep."""
        options: dict[str, Any] = {name: getattr(self, name) for name in ("horizon", "over", "tail", "precision")}
        for problem, method, eps, delta in product(*(getattr(self, name) for name in _ALWAYS_LISTED)):
            PROBLEMS[problem].metric("experiment", eps, delta, _resolve(method), **options)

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
        elif not self.value_column and any(PROBLEMS[problem].column for problem in self.problem):
            raise ConfigError("a frequency or a rank from a file needs a value_column")


@dataclass(frozen=True, kw_only=True)
class Case:
    """A case is one combination of a sweep's settings. `skipped` counts its file's rows that cannot be used."""

    problem: str
    method: str | Protocol
    arrivals: str
    elements: str
    sites: int
    eps: float
    delta: float
    n: int
    horizon: int | None
    window: Window | None
    tail: float
    precision: float
    checks: int
    one_at_a_time: bool
    file: DataFile | None
    skipped: int

    @property
    def by_weight(self) -> bool:
        """Whether a site is only told how many elements it got."""
        return PROBLEMS[self.problem].column is None and not self.one_at_a_time

    def size_after(self, elements: int) -> int:
        """How many of the first so many elements the answers are about."""
        return self.window.size_after(elements) if self.window else elements

    def workload(self, seed: int) -> Workload:
        problem = PROBLEMS[self.problem]
        return Workload(
            seed,
            sites=self.sites,
            eps=self.eps,
            n=self.n,
            arrivals=self.arrivals,
            make=problem.generators.get(self.elements),
            file=self.file,
            read_as=problem.column,
        )

    def metric(self) -> Metric:
        return PROBLEMS[self.problem].metric(
            "experiment",
            self.eps,
            self.delta,
            _resolve(self.method),
            horizon=self.horizon,
            over=self.window.seconds if self.window else None,
            tail=self.tail,
            precision=self.precision,
        )


def cases(sweep: Sweep) -> Iterator[Case]:
    file = None
    if sweep.file is not None:
        file = DataFile(os.path.abspath(sweep.file), sweep.site_column, sweep.value_column, ReadOptions(**sweep.read))
    for problem in listed(sweep.problem):
        summary = Playback(file, PROBLEMS[problem].column).summary() if file else _WITHOUT_A_FILE
        axes = {
            "arrivals": listed(sweep.site_column or sweep.arrivals or "uniform"),
            "elements": _elements(sweep, problem),
            "sites": listed(sweep.sites or summary.sites or _WITHOUT_A_FILE.sites),
            "eps": listed(map(float, listed(sweep.eps))),
            "delta": listed(map(float, listed(sweep.delta))),
            "n": listed(sweep.n or summary.rows),
            "method": [_anchored(method, Path()) for method in listed(sweep.method)],
        }
        if file and max(axes["n"]) > summary.rows:
            raise ConfigError(f"n is {max(axes['n']):,}, but {file.path!r} has {summary.rows:,} usable rows")
        for combination in product(*axes.values()):
            yield Case(
                **dict(zip(axes, combination, strict=True)),
                problem=problem,
                horizon=sweep.horizon,
                window=_window(sweep),
                tail=sweep.tail,
                precision=sweep.precision,
                checks=sweep.checks,
                one_at_a_time=sweep.one_at_a_time,
                file=file,
                skipped=summary.skipped,
            )


def _elements(sweep: Sweep, name: str) -> list[Any]:
    """The names of a problem's generators, or of the file's column."""
    problem = PROBLEMS[name]
    if problem.setting is None:
        return [""]
    return listed(sweep.value_column or getattr(sweep, problem.setting) or next(iter(problem.generators)))


def _window(sweep: Sweep) -> Window | None:
    if sweep.over is None:
        return None
    return Window(seconds(sweep.over, "over"), float(sweep.rate or _RATE))


def listed(given: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes | dict) else [given]


def _check_keys(given: Iterable[str], model: Any, what: str) -> None:
    known = [option.name for option in fields(model)]
    for key in given:
        if key not in known:
            raise ConfigError(f"{what} has no setting {key!r}; it has {', '.join(known)}")


# A method is a built-in name, a `Protocol`, or a reference: `module:attribute` or `path.py:attribute`. A reference
# stays text until a trial needs it, so that a worker on another machine imports its own copy.


def _anchored(method: str | Protocol, directory: Path) -> str | Protocol:
    """The same method, with a relative path taken from `directory`."""
    if not isinstance(method, str):
        return method
    source, _, attribute = method.rpartition(":")
    return f"{(directory / source).absolute()}:{attribute}" if source.endswith(".py") else method


def _resolve(method: str | Protocol) -> str | Protocol:
    """The method as a metric takes it. A reference is imported."""
    if isinstance(method, Protocol) or method in METHODS:
        return method
    source, _, attribute = str(method).rpartition(":")
    if not source:
        raise ConfigError(
            f"unknown method {method!r}; choose from {', '.join(METHODS)}, module:attribute and path.py:attribute"
        )
    try:
        module = _load(source) if source.endswith(".py") else importlib.import_module(source)
    except Exception as error:  # the user's code may raise anything
        raise ConfigError(f"cannot load {source!r}: {type(error).__name__}: {error}") from error
    found = getattr(module, attribute, None)
    if not isinstance(found, Protocol):
        raise ConfigError(f"{source!r} has no Protocol named {attribute!r}")
    return found


def _load(path: str) -> ModuleType:
    # The name depends on the content, so that a long-lived worker notices an edit.
    code = Path(path).read_bytes()
    name = "tallywire_protocol_" + hashlib.sha256(code).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)  # dataclasses look their module up while it runs
        module.__file__ = path
        try:
            exec(compile(code, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
