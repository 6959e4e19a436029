"""A check that a coordinator's running totals are what its sites' shares add up to."""

import numpy as np
import pytest

from tallywire.core.coordinator.replicated import ReplicatedVariant
from tallywire.core.labels import is_own
from tallywire.core.matchers import where_equal
from tallywire.core.metrics import label_names
from tallywire.core.metrics.metric import named_values
from tallywire.core.scope import Scope


def check_totals(world):
    now = world.core.clock.now()
    for variant in world.core.metrics.variants.values():
        if not isinstance(variant, ReplicatedVariant):
            continue
        firsts = range(variant.first(now), variant.current(now) + 1)[:: max(variant.kept // 2, 1)]
        for group in variant._groups.values():
            for first in firsts if variant.metric.over else [0]:
                labels = {label for share in group.shares for label in variant._labels_of(share, first)}
                assert set(variant._labels_of(group, first)) == labels
                own = [where_equal(named_values(variant.metric, label)) for label in filter(is_own, labels)]
                for where in [(), *own[:3]] if label_names(variant.metric) else [()]:
                    kept, fresh = (variant._selection(it, Scope(where), first) for it in ([group], group.shares))
                    assert kept.doubtful == fresh.doubtful
                    _check_equal(variant.metric, *([stream[0] for stream in it.streams] for it in (kept, fresh)))


def _lead(readings):
    return sum(getattr(reading, "lead", 0) for reading in readings)


def _check_equal(metric, kept_readings, fresh_readings):
    kept, fresh = (metric.traits.combine(readings, 0, metric.eps) for readings in (kept_readings, fresh_readings))
    assert kept.count() == fresh.count()
    assert _lead(kept_readings) == _lead(fresh_readings)
    if metric.kind == "frequency":
        assert {item: count for item, count in fresh.items.items() if count} == dict(kept.items)
        assert kept.frequency(None) == fresh.frequency(None)
    elif metric.kind == "distinct":
        (_, low, high), (value, *_) = kept.distinct(), fresh.distinct()  # one may still keep items apart
        assert kept.distinct() == fresh.distinct() or low <= value <= high
    elif metric.kind == "rank":
        assert kept.sum() == pytest.approx(fresh.sum(), rel=1e-9, abs=1e-9)
        for value in (-1e300, -1, 0, *np.geomspace(0.01, 1000, 12), 1e300):
            assert kept.rank(value) == fresh.rank(value), value
