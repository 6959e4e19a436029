"""All answers as one JSON-ready document. docs/cli.md describes it."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import msgpack

from ..coordinator.selection import Scope
from ..errors import InvalidValue, UnknownMetric
from ..metrics import Metric, kind_of, label_names, method_name, pane_seconds, sliding_protocol_of
from ..metrics.labels import named_values
from ..wire.keys import Traffic
from . import limits
from .engine import Engine, check_length
from .narrowing import Narrowing, scope_of
from .pacing import Steps
from .part import Part
from .queries import QUERIES, Shape, Unanswerable, result_of, shaped
from .request import Request, chosen_metrics, shares_for
from .spelling import json_item, label_key, quantile_name, spelt

Document = dict[str, Any]


class _Question(NamedTuple):
    """A query that every section of a metric answers, for each of these arguments."""

    name: str
    arguments: Sequence[Any] = (None,)


class Reporter:
    """Makes one report, in steps. Each section is true at its own moment. If `limited`, it refuses to be large."""

    def __init__(self, engine: Engine, request: Request, *, limited: bool) -> None:
        self._engine = engine
        self._reader = engine.reader
        self._request = request
        self._limited = limited

    def steps(self, traffic: Traffic, metrics: Sequence[Metric]) -> Steps[Document]:
        reader = self._reader
        chosen = chosen_metrics(self._request, metrics)
        if self._limited:
            yield from self._check_size(chosen)
        found = {}
        for metric, narrowing in chosen:
            with contextlib.suppress(UnknownMetric):  # it may have been removed or changed meanwhile
                found[metric.name] = yield from self._metric(reader.metric(metric.name), narrowing)
        unweighted = [found[metric.name] for metric, _ in chosen if metric.weight is None and metric.name in found]
        return {
            "metrics": found,
            "traffic": traffic._asdict() | {"forwarding_bytes": round(sum(map(_forwarding_bytes, unweighted)))},
            "planned_sites": reader.planned_sites,
            "sites": reader.site_states(capped=True),
            "site_counts": reader.site_counts(),
            "disconnected": list(reader.all_disconnected()),
            "problems": [problem._asdict() for problem in reader.problems()],
        }

    def _check_size(self, chosen: Sequence[tuple[Metric, Narrowing]]) -> Steps[None]:
        request = self._request
        if len(request.quantiles or ()) > limits.QUANTILES:
            raise InvalidValue(f"a report may have at most {limits.QUANTILES:,} quantiles")
        answers = 0
        for metric, narrowing in chosen:
            yield None
            labels = self._labels(metric, scope_of(self._reader, metric, narrowing))[: request.most_labels]
            sections = len(labels) + 2  # with the whole and the overflow
            sections += min(len(self._sites(metric)), limits.SITES_SIDE_BY_SIDE)
            answers += sections * sum(map(_answers_to, self._questions(metric)))
        if answers > limits.REPORT_ANSWERS:
            raise InvalidValue(
                f"this report could hold {answers:,} answers, and the most is {limits.REPORT_ANSWERS:,};"
                " ask for fewer metrics, labels, top items or quantiles"
            )

    def _metric(self, metric: Metric, narrowing: Narrowing) -> Steps[Document]:
        scope = scope_of(self._reader, metric, narrowing)
        questions = self._questions(metric)
        # The labels come first: they read the streams one by one, which the whole would do without a pause.
        labelled = yield from self._by_label(metric, scope, questions)
        by_site = yield from self._by_site(metric, scope, questions)
        whole = yield from self._section(metric, scope, questions)
        return self._heading(metric, scope) | whole | labelled | by_site

    def _questions(self, metric: Metric) -> list[_Question]:
        request = self._request
        arguments: dict[str, Sequence[Any]] = {"top": (request.top,), "quantile": shares_for(request, metric)}
        # A rate moves with the clock, so without being asked for it would make two reports of one state differ.
        names = ("count", "rate") if metric.over or request.rates else ("count",)
        return [_Question(name, arguments.get(name, (None,))) for name in (*names, *kind_of(metric).reported)]

    def _heading(self, metric: Metric, scope: Scope) -> Document:
        status, request = self._reader.status(metric.name), self._request
        found: Document = {"kind": metric.kind, "method": method_name(metric), "eps": metric.eps, "delta": metric.delta}
        if metric.method == "mirror" and "values" in kind_of(metric).subjects:
            found |= {"tail": metric.tail, "precision": metric.precision}
        found |= {"unit": metric.unit, "description": metric.description}
        if metric.over:
            found["over"] = metric.over
        if seconds := pane_seconds(metric):
            found["window"] = {
                "seconds": seconds,
                "panes": (scope.last or metric.panes) if scope.pane is None else 1,
                "time": metric.time,
                "end": status.end if scope.pane is None else (scope.pane + 1) * seconds,
                "late": status.late,
                "late_reports": status.late_reports,
            }
            if scope.pane is not None:
                found["window"]["start"] = scope.pane * seconds
        narrowed = {"label": json_item(request.label), "where": dict(scope.where) or None, "site": scope.site}
        found |= {name: value for name, value in narrowed.items() if value is not None}
        return found | {
            "configured": status.configured,
            "used": status.used,
            "dropped": status.dropped,
            "conflicts": list(status.conflicts),
        }

    def _by_label(self, metric: Metric, scope: Scope, questions: Sequence[_Question]) -> Steps[Document]:
        names = label_names(metric)
        if not names:
            return {}
        found: Document = {"by": json_item(metric.by), "label_names": list(names)}
        if len(scope.where) == len(names):
            return found
        scopes = {}
        for label in self._labels(metric, scope):
            yield None
            scopes[label_key(label)] = scope._replace(where=tuple(named_values(metric, label).items()))
        most = self._request.most_labels
        if most is not None and len(scopes) > most:
            found["more_labels"] = len(scopes) - most
            scopes = (yield from self._largest(metric, scopes, most)) if most else {}
            if not most:
                yield from self._engine.read_labels(Part(self._reader, metric, scope))
        found["labels"] = {}
        for key, own in scopes.items():
            found["labels"][key] = (yield from self._section(metric, own, questions)) | {"where": dict(own.where)}
        if not scope.where:
            found["overflow"] = yield from self._section(metric, scope._replace(overflow=True), questions)
        return found

    def _by_site(self, metric: Metric, scope: Scope, questions: Sequence[_Question]) -> Steps[Document]:
        sites = self._sites(metric)
        if not sites:
            return {}
        found: Document = {"sites": {}}
        for site in sites[: limits.SITES_SIDE_BY_SIDE]:
            with contextlib.suppress(InvalidValue):  # it has been forgotten meanwhile
                found["sites"][site] = yield from self._section(metric, scope._replace(site=site), questions)
        if len(sites) > limits.SITES_SIDE_BY_SIDE:
            found["more_sites"] = len(sites) - limits.SITES_SIDE_BY_SIDE
        return found

    def _labels(self, metric: Metric, scope: Scope) -> list[Any]:
        return self._reader.labels(metric.name, scope) if len(scope.where) < len(label_names(metric)) else []

    def _sites(self, metric: Metric) -> list[str]:
        request = self._request
        if not request.by_site or sliding_protocol_of(metric) is None:
            return []
        sites = self._reader.sites_of(metric.name)
        return [site for site in sites if request.site is None or f"{site}/".startswith(f"{request.site}/")]

    def _largest(self, metric: Metric, scopes: Mapping[str, Scope], most: int) -> Steps[dict[str, Scope]]:
        counts = {}
        for key, scope in scopes.items():
            section = yield from self._section(metric, scope, [_Question("count")])
            counts[key] = section["count"]["value"] or 0
        kept = set(sorted(counts, key=counts.__getitem__, reverse=True)[:most])
        return {key: scope for key, scope in scopes.items() if key in kept}

    def _section(self, metric: Metric, scope: Scope, questions: Sequence[_Question]) -> Steps[Document]:
        yield None
        # Only the whole is worth keeping for the next request. The labels would push it out of the cache.
        is_whole = not scope.where and scope.site is None
        find = partial(self._engine.part, metric, scope) if is_whole else partial(Part, self._reader, metric, scope)
        return (yield from self._engine.work_on(find, partial(self._answers, questions)))

    def _answers(self, questions: Sequence[_Question], part: Part) -> Document:
        found: Document = {}
        for question in questions:
            with contextlib.suppress(Unanswerable):
                self._answer(part, question, found)
        if part.missing:
            found["missing"] = part.missing
        return found

    def _answer(self, part: Part, question: _Question, section: Document) -> None:
        name, operation = question.name, QUERIES[question.name]
        answers = []
        for argument in question.arguments:
            if self._limited and operation.shape == Shape.ITEMS:
                check_length(part, name, argument)
            result = result_of(part, name, argument)
            answers.append(spelt(shaped(name, result)))
            if result.incomplete:
                section["incomplete"] = [name]
        if operation.listed_as is None:
            section[name] = answers[0]
        else:
            section[operation.listed_as] = dict(zip(map(quantile_name, question.arguments), answers, strict=True))


def _answers_to(question: _Question) -> int:
    if QUERIES[question.name].shape == Shape.ITEMS:
        return min(int(question.arguments[0]), limits.LISTED_ITEMS)
    return len(question.arguments)


def _forwarding_bytes(metric: Document) -> float:
    """Roughly what a metric's elements would take as msgpack: each like its top items or its quantiles."""
    size = 0.0
    values = [found["value"] for found in metric.get("quantiles", {}).values() if found and found["value"] is not None]
    if values:
        size = min(len(msgpack.packb(_shortest(value))) for value in values)
    if weight := sum(row["value"] for row in metric.get("top", ())):
        size = sum(len(msgpack.packb(row["item"])) * row["value"] for row in metric["top"]) / weight
    return float(size * (metric["count"]["value"] or 0))


def _shortest(value: float) -> float:
    return int(value) if value == int(value) and abs(value) < 2**32 else value
