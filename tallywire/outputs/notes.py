"""What a reader must know beside the numbers, as plain sentences that the terminal and the page share.

A healthy report has no notes. Each cause gives one note for a metric, however many answers it touches.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from .. import limits
from . import numbers
from .text import shown

Document = Mapping[str, Any]

_NAMED_SITES = 5
_FINER = 10  # a quantile is resolved when eps is this many times smaller than the tail beyond it


def metric_notes(metric: Document) -> list[str]:
    notes = []
    answers = [bounds for scope in _scopes(metric) for bounds in _answers(scope)]
    if any(bounds.get("wide") for bounds in answers):
        notes.append(
            f"Some bounds are wider than eps={numbers.decimal(metric['eps'])}, as happens with more sites than"
            " planned, after restarts, or with dropped or overflowing elements. They still hold."
        )
    notes += _unresolved(metric)
    if dropped := metric.get("dropped"):
        notes.append(f"Sites had no room for {numbers.plural(dropped, 'element')}, dropped but within the bounds.")
    window = metric.get("window") or {}
    if late := window.get("late"):
        notes.append(f"{numbers.plural(late, 'late element')} fell outside the kept panes and went uncounted.")
    if late := window.get("late_reports"):
        notes.append(f"{numbers.plural(late, 'late report')} arrived for panes that had expired.")
    if overflows(metric):
        notes.append("There are more labels than max_labels. The rest are counted together, as the overflow.")
    if misses := sum(map(outside, answers)):
        notes.append(
            f"! marks {numbers.plural(misses, 'exact answer')} outside the bounds."
            f" Each answer may miss with probability delta={numbers.decimal(metric['delta'])}."
        )
    return notes


def largest_labels(metric: Document) -> list[tuple[str, Document]]:
    return sorted(metric.get("labels", {}).items(), key=lambda entry: -(entry[1]["count"]["value"] or 0))


def overflows(metric: Document) -> bool:
    count = metric.get("overflow", {}).get("count", {})
    return bool(count.get("value") or count.get("exact"))


def outside(bounds: Document) -> bool:
    exact, low, high = bounds.get("exact"), bounds["low"], bounds["high"]
    if exact is None:
        return False
    slack = 1e-14 * abs(exact)
    return bool((low is not None and exact < low - slack) or (high is not None and exact > high + slack))


def _scopes(metric: Document) -> list[Document]:
    return [metric, *metric.get("labels", {}).values(), *([metric["overflow"]] if overflows(metric) else [])]


def _answers(scope: Document) -> Iterator[Document]:
    yield scope["count"]
    for rows in (scope.get("top", ()), scope.get("frequencies", ()), *scope.get("heavy_hitters", {}).values()):
        yield from rows
    yield from filter(None, (*scope.get("quantiles", {}).values(), *scope.get("ranks", {}).values()))


def _unresolved(metric: Document) -> Iterator[str]:
    if metric["method"] == "exact":
        return
    eps = metric["eps"]
    for name, bounds in metric.get("quantiles", {}).items():
        share = float(name)
        labels = sum(_far_apart(scope["quantiles"], name, eps) for scope in _scopes(metric)[1:])
        if _far_apart(metric["quantiles"], name, eps):
            cells = numbers.measures(bounds)
            problem = f"{numbers.percentile(share)} could be anywhere from {cells['low']} to {cells['high']}"
        elif labels:
            problem = f"The bounds of {numbers.percentile(share)} are far apart for {numbers.plural(labels, 'label')}"
        else:
            continue
        finer = max(min(eps, min(share, 1 - share) or eps) / _FINER, limits.EPS_MIN)
        advice = f"--eps {numbers.decimal(finer)} would resolve it to {_span(share, finer)}."
        if finer >= eps:
            advice = "Only --method exact would resolve it."
        elif not _coarse(share, eps):
            advice = f"The values jump there: --eps {numbers.decimal(finer)} may resolve it, and --method exact will."
        yield f"{problem}: eps={numbers.decimal(eps)} allows {_span(share, eps)}. {advice}"


def _span(share: float, eps: float) -> str:
    return f"{numbers.percentile(max(share - eps, 0))}–{numbers.percentile(min(share + eps, 1))}"


def _coarse(share: float, eps: float) -> bool:
    return eps * _FINER > min(share, 1 - share) * (1 + 1e-9)


def _far_apart(quantiles: Document, name: str, eps: float) -> bool:
    """Whether the bounds differ by more than a factor of two, and by more than the way to the next quantile.

    Near zero any two numbers differ by a large factor, so the second test supplies the data's own scale.
    With no other quantile to go by, only a tail that eps is too coarse for counts.
    """
    known = {key: (q["low"], q["high"]) for key, q in quantiles.items() if q and None not in (q["low"], q["high"])}
    if name not in known:
        return False
    low, high = known[name]
    if high - low <= min(abs(low), abs(high)):
        return False
    gaps = [max(other_low - high, low - other_high, 0) for key, (other_low, other_high) in known.items() if key != name]
    if not gaps:
        return _coarse(float(name), eps)
    return bool(high - low > min(gaps))


def setting_line(metric: Document) -> str:
    line = f"{metric['kind']}, {shown(metric['method'])}"
    if metric["method"] == "exact":
        return line
    return f"{line}, eps={numbers.decimal(metric['eps'])}, delta={numbers.decimal(metric['delta'])}"


def window_line(window: Document) -> str:
    span = f"last {numbers.plural(window['panes'], 'pane')} of {numbers.duration(window['seconds'])}"
    line = f"{span}, by {shown(window['time']) if window.get('time') else 'arrival time'}"
    try:
        return f"{line}, until {datetime.fromtimestamp(window['end'], UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (KeyError, TypeError, ValueError, OverflowError, OSError):  # no event yet, or one outside the calendar
        return line


def sites_line(report: Document) -> str:
    states = Counter(report.get("sites", {}).values())
    planned = report.get("planned_sites", 0)
    if not states:
        return f"{planned:,} planned"
    return ", ".join(f"{count:,} {shown(state)}" for state, count in sorted(states.items())) + f" ({planned:,} planned)"


def site_notes(report: Document) -> list[str]:
    away = report.get("disconnected", ())
    if not away:
        return []
    names = ", ".join(shown(name, 30) for name in away[:_NAMED_SITES])
    more = f" and {len(away) - _NAMED_SITES:,} more" if len(away) > _NAMED_SITES else ""
    return [f"Disconnected: {names}{more}. What a site has seen since its link went down is in no bound."]


def forwarding_line(traffic: Document) -> str | None:
    forwarding, sent = traffic.get("forwarding_bytes"), traffic["bytes"]
    if not forwarding:
        return None
    line = numbers.size(forwarding)
    if not traffic.get("forwarding_measured"):
        line = f"about {line} (estimated)"
    if not sent:
        return line
    if forwarding < sent:
        return f"{line}, which is less; tracking pays off on longer streams"
    ratio = forwarding / sent
    return f"{line}, {ratio:,.{0 if ratio >= 10 else 1}f} times as much"


def skipped_lines(skipped: Sequence[Document]) -> list[str]:
    """One printable line for each kind of row or value that a reader passed over."""
    lines = []
    for entry in skipped:
        what = numbers.plural(entry["rows"], "row" if entry.get("column") is None else "value")
        if entry.get("column") is not None:
            what += f" of {shown(entry['column'])}"
        first = f" (first at line {entry['first_line']})" if entry.get("first_line") else ""
        lines.append(f"Skipped {what} in {shown(str(entry['source']), 200)}: {shown(entry['reason'], 200)}{first}")
    return lines
