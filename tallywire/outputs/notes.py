"""What a reader must know beside the numbers, as plain sentences that the terminal and the page share.

A healthy report has no notes. Each cause gives one note for a metric, however many answers it touches.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from .. import limits
from . import figures, formatting
from .figures import Document
from .formatting import printable, shown

# What a metric's answers are about.


def setting_line(metric: Document) -> str:
    line = f"{metric['kind']}, {shown(metric['method'])}"
    if metric["method"] == "exact":
        return line
    options = ("eps", "tail", "precision") if metric["method"] == "mirror" else ("eps", "delta")
    return ", ".join([line, *(f"{name}={formatting.decimal(metric[name])}" for name in options if name in metric)])


def scope_line(metric: Document) -> str:
    """The label and the site that the answers are about, if they are not about all."""
    where = dict(metric.get("where") or {})
    if "label" in metric and not where:
        where = {", ".join(figures.label_heads(metric)): metric["label"]}
    parts = [f"{shown(name)}={shown(value)}" for name, value in where.items()]
    parts += map(shown, metric.get("matchers", ()))
    return ", ".join([*parts, *([f"site {shown(metric['site'])}"] if metric.get("site") else [])])


def unlisted_line(metric: Document) -> str:
    """Why a top list ends early, if it does. That is no fault, so it is no note."""
    if not metric.get("unlisted") or metric.get("missing"):
        return ""
    share = formatting.rough_percent(min(metric["unlisted"] / (metric["count"]["value"] or 1), 1))
    return f"No {'other ' if metric['top'] else ''}item stands out; any may have up to {share}."


def period(metric: Document) -> str:
    """The time that the answers cover, in a few words."""
    window = metric.get("window")
    if not window:
        return "now" if "max" in metric else "all time"
    length = formatting.duration(window["panes"] * window["seconds"])
    if "start" in window:
        return f"{length} from {moment(window['start'])}"
    return f"{length} until {moment(window['end'])}" if window.get("time") and window.get("end") else f"last {length}"


def window_line(metric: Document) -> str:
    window = metric["window"]
    pane = formatting.duration(window["seconds"])
    if "over" in metric:
        return f"{period(metric)}, in steps of {pane}"
    clock = shown(window["time"]) if window.get("time") else "arrival time"
    if "start" in window:
        return f"the pane of {period(metric)}, by {clock}"
    line = f"last {formatting.plural(window['panes'], 'pane')} of {pane}, by {clock}"
    return line if window.get("end") is None else f"{line}, until {moment(window['end'])}"


def moment(seconds: float) -> str:
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (ValueError, OverflowError, OSError):  # outside the calendar
        return f"{seconds:,.0f} s after 1970"


# Reasons to doubt a metric's answers.


_LISTS = {"top": "top items", "heavy_hitters": "heavy hitters"}


def metric_notes(metric: Document) -> list[str]:
    notes = []
    if (metric.get("where") or metric.get("matchers")) and metric["count"]["high"] == 0:
        notes.append(f"No element has {scope_line(metric)}. Without the filter, the known labels are listed.")
    labels = [*metric.get("labels", {}).values(), *([metric["overflow"]] if figures.overflows(metric) else [])]
    answers = [bounds for section in (metric, *labels) for bounds in _answers(section)]
    if any(bounds.get("wide") for bounds in (_answers(metric) if "over" in metric else answers)):
        causes = (
            "when a site has gone quiet or a pane has just opened"
            if "over" in metric
            else "with more sites than planned, after restarts"
        )
        notes.append(
            f"Some bounds are wider than eps={formatting.decimal(metric['eps'])}, as happens {causes},"
            " or with dropped or overflowing elements. They still hold."
        )
    if advice := _resolution_advice(metric, labels):
        notes.append(advice)
    notes += _losses(metric)
    if figures.overflows(metric):
        notes.append("There are more labels than max_labels. The rest are counted together, as the overflow.")
    lacking = [name for name in metric.get("incomplete", ()) if name != "top" or metric.get("missing")]
    notes += [f"The {_LISTS.get(name, name)} may lack an item." for name in lacking]
    if misses := sum(map(figures.outside, answers)):
        notes.append(
            f"! marks {formatting.plural(misses, 'exact answer')} outside the bounds."
            f" Each answer may miss with probability delta={formatting.decimal(metric['delta'])}."
        )
    return notes


def _losses(metric: Document) -> Iterator[str]:
    if dropped := metric.get("dropped"):
        yield f"Sites had no room for {formatting.plural(dropped, 'element')}, dropped but within the bounds."
    if metric.get("missing", 0) > (dropped or 0):
        yield f"Up to {formatting.plural(metric['missing'], 'element')} in the overflow may belong here too."
    window = metric.get("window") or {}
    if late := window.get("late"):
        yield f"{formatting.plural(late, 'late element')} fell outside the kept panes and went uncounted."
    if late := window.get("late_reports"):
        yield f"{formatting.plural(late, 'late report')} arrived for panes that had expired."


def _answers(section: Document) -> Iterator[Document]:
    yield section["count"]
    for rows in (section.get("top", ()), section.get("frequencies", ()), *section.get("heavy_hitters", {}).values()):
        yield from rows
    yield from filter(None, (*section.get("quantiles", {}).values(), *section.get("ranks", {}).values()))
    yield from filter(None, (section.get("distinct"), section.get("mean"), section.get("sum")))


# Quantiles whose bounds are too far apart to be of use, and what would bring them together.


_FINER = 10  # a quantile is resolved when eps is this many times smaller than the tail beyond it
_UPPER_TAIL = 0.9  # from here on, `mirror` at its default `tail` is finer than the default eps


def _resolution_advice(metric: Document, sections: list[Document]) -> str | None:
    """On the lowest quantile that is unresolved, in the whole metric or else in some of these labels."""
    if metric["method"] == "exact":
        return None
    for name, bounds in metric.get("quantiles", {}).items():
        share = float(name)
        error = _rank_error(metric, share)
        labels = sum(_far_apart(section["quantiles"], name, error) for section in sections)
        if _far_apart(metric["quantiles"], name, error):
            spread = formatting.format_estimate(bounds, figures.value_style(metric)).range
            problem = f"{formatting.percentile(share)} could be anywhere from {spread}"
        elif labels and "tail" not in metric:  # with mirror it is a jump in the values, which no setting helps
            problem = (
                f"The bounds of {formatting.percentile(share)} are far apart for {formatting.plural(labels, 'label')}"
            )
        else:
            continue
        if "tail" in metric:
            return f"{problem}: the values jump within {_span(share, error)}."
        return f"{problem}: eps={formatting.decimal(error)} allows {_span(share, error)}. {_remedy(metric, share)}"
    return None


def _remedy(metric: Document, share: float) -> str:
    eps = metric["eps"]
    finer = max(min(eps, min(share, 1 - share) or eps) / _FINER, limits.EPS_MIN)
    if finer >= eps:
        return "Only --method exact would resolve it."
    if not _coarse(share, eps):
        return f"The values jump there: --eps {formatting.decimal(finer)} may resolve it, and --method exact will."
    if share > _UPPER_TAIL:
        resolved = _span(share, (1 - share) / _FINER)
        return f"--method mirror, or --over 5m for a sliding window, would resolve it to about {resolved}."
    return f"--eps {formatting.decimal(finer)} would resolve it to {_span(share, finer)}."


def _rank_error(metric: Document, share: float) -> float:
    return float(min(metric["eps"], metric["tail"] * (1 - share)) if "tail" in metric else metric["eps"])


def _span(share: float, error: float) -> str:
    return f"{formatting.percentile(max(share - error, 0))}–{formatting.percentile(min(share + error, 1))}"


def _coarse(share: float, error: float) -> bool:
    return error * _FINER > min(share, 1 - share) * (1 + 1e-9)


def _far_apart(quantiles: Document, name: str, error: float) -> bool:
    """Whether the bounds differ by more than a factor of two, and by more than the way to the next quantile.

    Near zero any two numbers differ by a large factor, so the second test supplies the data's own scale.
    With no other quantile to go by, only a tail that the error is too coarse for counts.
    """
    known = {key: (q["low"], q["high"]) for key, q in quantiles.items() if q and None not in (q["low"], q["high"])}
    if name not in known:
        return False
    low, high = known[name]
    if high - low <= min(abs(low), abs(high)):
        return False
    gaps = [max(other_low - high, low - other_high, 0) for key, (other_low, other_high) in known.items() if key != name]
    if not gaps:
        return _coarse(float(name), error)
    return bool(high - low > min(gaps))


# The report as a whole.


def problem_lines(report: Document) -> list[str]:
    """An overload, conflicts between definitions, and then what sites could not record, the latest first."""
    lines = [
        f"Conflict: {printable(conflict)}."
        for metric in report["metrics"].values()
        for conflict in metric.get("conflicts", ())
    ]
    if (behind := report.get("behind", 0)) >= limits.BEHIND_SECONDS / 2:
        lines.insert(
            0, f"Overloaded: the coordinator's answers are up to {behind:,.1f} s older than usual. Nothing is lost."
        )
    for problem in report.get("problems", ()):
        times = f"{formatting.plural(problem['times'], 'time')}, last at {moment(problem['last'])}"
        lines.append(f"Not recorded in {shown(problem['name'])}: {printable(problem['cause'])} ({times}).")
    return lines


def sites_line(report: Document) -> str:
    """The planned number is of interest only beside a method that plans."""
    states = report.get("site_counts") or Counter(report.get("sites", {}).values())
    line = ", ".join(f"{count:,} {shown(state)}" for state, count in sorted(states.items()) if count) or "none yet"
    methods = {metric["method"] for metric in figures.shown_metrics(report).values()}
    if methods <= {"mirror", "hyperloglog", "exact"}:
        return line
    return f"{line} ({report.get('planned_sites', 0):,} planned)"


def site_notes(report: Document) -> list[str]:
    away = report.get("disconnected", ())
    if not away:
        return []
    names = ", ".join(shown(name, limits.NOTED_SITE_CHARS) for name in away[: limits.NOTED_SITES])
    more = f" and {len(away) - limits.NOTED_SITES:,} more" if len(away) > limits.NOTED_SITES else ""
    return [f"Disconnected: {names}{more}. What a site has seen since its link went down is in no bound."]


def traffic_lines(report: Document) -> dict[str, str]:
    """By heading. Forwarding is estimated from what is kept, so beside a sliding window it would say nothing."""
    traffic = report["traffic"]
    messages = formatting.plural(traffic["messages"], "message")
    lines = {"Sent": f"{formatting.size(traffic['bytes'])} ({messages}, {formatting.plural(traffic['words'], 'word')})"}
    slides = any("over" in metric for metric in report["metrics"].values())
    if (traffic.get("forwarding_measured") or not slides) and (forwarding := _forwarding_line(traffic)):
        lines["Forwarding"] = forwarding
    return lines


def _forwarding_line(traffic: Document) -> str | None:
    forwarding, sent = traffic.get("forwarding_bytes"), traffic["bytes"]
    if not forwarding:
        return None
    line = formatting.size(forwarding)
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
        what = formatting.plural(entry["rows"], "row" if entry.get("column") is None else "value")
        if entry.get("column") is not None:
            what += f" of {shown(entry['column'])}"
        first = f" (first at line {entry['first_line']})" if entry.get("first_line") else ""
        source, reason = (
            shown(str(entry["source"]), limits.SENTENCE_CHARS),
            shown(entry["reason"], limits.SENTENCE_CHARS),
        )
        lines.append(f"Skipped {what} in {source}: {reason}{first}")
    return lines


class SetupStep(NamedTuple):
    """One step of connecting an application: a sentence, and the code to type."""

    text: str
    code: str


def setup_steps(url: str) -> list[SetupStep]:
    """For a coordinator that has no metric to show."""
    return [
        SetupStep("Point an application at this coordinator:", f"export TALLYWIRE_URL={printable(url)}"),
        SetupStep(
            "Track its requests with one line (or tw.WSGIMiddleware):",
            "import tallywire as tw\napp = tw.ASGIMiddleware(app)",
        ),
        SetupStep(
            "Or track anything else:",
            'jobs = tw.Client().track(tw.Rank("jobs", over="5m", unit="s"))\njobs.observe(0.021)',
        ),
    ]
