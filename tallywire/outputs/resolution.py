"""When a quantile's bounds are too far apart to be of use, and what would bring them together."""

from .. import limits
from . import figures, numbers
from .figures import Document

_FINER = 10  # a quantile is resolved when eps is this many times smaller than the tail beyond it
_UPPER_TAIL = 0.9  # from here on, `mirror` at its default `tail` is finer than the default eps


def advice(metric: Document, sections: list[Document]) -> str | None:
    """On the lowest quantile that is unresolved, in the whole metric or else in some of these labels."""
    if metric["method"] == "exact":
        return None
    for name, bounds in metric.get("quantiles", {}).items():
        share = float(name)
        error = _rank_error(metric, share)
        labels = sum(_far_apart(section["quantiles"], name, error) for section in sections)
        if _far_apart(metric["quantiles"], name, error):
            spread = numbers.worded(bounds, figures.value_style(metric)).range
            problem = f"{numbers.percentile(share)} could be anywhere from {spread}"
        elif labels and "tail" not in metric:  # with mirror it is a jump in the values, which no setting mends
            problem = f"The bounds of {numbers.percentile(share)} are far apart for {numbers.plural(labels, 'label')}"
        else:
            continue
        if "tail" in metric:
            return f"{problem}: the values jump within {_span(share, error)}."
        return f"{problem}: eps={numbers.decimal(error)} allows {_span(share, error)}. {_remedy(metric, share)}"
    return None


def _remedy(metric: Document, share: float) -> str:
    eps = metric["eps"]
    finer = max(min(eps, min(share, 1 - share) or eps) / _FINER, limits.EPS_MIN)
    if finer >= eps:
        return "Only --method exact would resolve it."
    if not _coarse(share, eps):
        return f"The values jump there: --eps {numbers.decimal(finer)} may resolve it, and --method exact will."
    if share > _UPPER_TAIL:
        resolved = _span(share, (1 - share) / _FINER)
        return f"--method mirror, or --over 5m for a sliding window, would resolve it to about {resolved}."
    return f"--eps {numbers.decimal(finer)} would resolve it to {_span(share, finer)}."


def _rank_error(metric: Document, share: float) -> float:
    return float(min(metric["eps"], metric["tail"] * (1 - share)) if "tail" in metric else metric["eps"])


def _span(share: float, error: float) -> str:
    return f"{numbers.percentile(max(share - error, 0))}–{numbers.percentile(min(share + error, 1))}"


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
