import numpy as np
import pytest

import tallywire as tw
from tallywire.outputs.notes import skipped_lines

from .support import letters, prose, rows, simulated


def test_conflicts_and_what_was_not_recorded_are_named():
    report = letters() | {"problems": [{"name": "paths", "cause": "an item was None", "times": 3, "last": 0}]}
    report["metrics"]["letters"]["conflicts"] = ["a rank has that name"]
    assert "Conflict: a rank has that name. Not recorded in paths: an item was None (3 times" in prose(report)


def test_every_reason_for_doubt_is_named_and_thousands_of_sites_take_a_line():
    report = letters()
    metric = report["metrics"]["letters"]
    metric["count"]["wide"], metric["dropped"] = True, 12
    metric["window"] = {"seconds": 300.0, "panes": 2, "time": "at", "end": 86400, "late": 3, "late_reports": 1}
    report["site_counts"] = {"connected": 3000, "disconnected": 2000, "left": 0}
    report["disconnected"] = [f"s{n}" for n in range(2000)]
    text = prose(report)
    assert "last 2 panes of 5m, by at, until 1970-01-02 00:00:00 UTC" in text
    assert "3,000 connected, 2,000 disconnected" in text
    for part in ("wider than eps=0.01", "no room for 12", "3 late elements", "1 late report", "s4 and 1,995 more"):
        assert part in text
    assert len(rows(report)) < 25


def test_forwarding_is_called_an_estimate_unless_it_was_measured():
    report = letters() | {"rows": 3020, "sites": {"a": "left", "b": "left"}}
    report["traffic"] |= {"bytes": 1000, "forwarding_bytes": 25_000}
    assert {"Rows 3,020", "Forwarding about 25.0 kB (estimated), 25 times as much"} <= set(rows(report))
    report["traffic"] |= {"forwarding_measured": True, "forwarding_bytes": 500}
    assert "Forwarding 500 B, which is less" in prose(report)


def test_skipped_rows_are_reported_with_their_count_and_first_line():
    entry = {"source": "a.csv", "column": "delay", "reason": "missing", "rows": 8255, "first_line": 840}
    assert skipped_lines([entry, entry | {"column": None, "reason": "too short", "rows": 1}]) == [
        "Skipped 8,255 values of delay in a.csv: missing (first at line 840)",
        "Skipped 1 row in a.csv: too short (first at line 840)",
    ]


def two_humps(slow):
    rng = np.random.default_rng(1)
    return rng.permutation(np.concatenate([rng.normal(10, 0.5, 1_000_000 - slow), rng.normal(1000, 20, slow)]))


def test_a_quantile_on_a_cliff_points_to_mirror():
    text = prose(simulated(tw.Rank("r"), two_humps(10_000)).report())
    assert "p99 could be anywhere from" in text
    assert "--method mirror, or --over 5m for a sliding window, would resolve it to about p98.9–p99.1" in text
    assert text.count("resolve") == 1


def test_the_advised_method_does_resolve_a_quantile_beside_a_cliff():
    assert "--method mirror" in prose(simulated(tw.Rank("r"), two_humps(11_500)).report())
    assert "anywhere" not in prose(simulated(tw.Rank("r", method="mirror"), two_humps(11_500)).report())


@pytest.mark.parametrize(("eps", "slow", "share"), [(0.001, 10_000, "p99"), (0.01, 500_000, "p50")])
def test_no_eps_is_promised_for_a_quantile_right_on_the_jump(eps, slow, share):
    text = prose(simulated(tw.Rank("r", eps=eps), two_humps(slow)).report())
    assert f"{share} could be anywhere" in text
    assert "may resolve it, and --method exact will" in text


@pytest.mark.parametrize("shape", ["normal", "uniform", "exponential", "poisson"])
@pytest.mark.parametrize("quantiles", [(0.5, 0.9, 0.99), (0.5,)])
def test_smooth_data_gets_no_advice_even_around_zero(shape, quantiles):
    values = getattr(np.random.default_rng(1), shape)(size=100_000)
    assert "resolve" not in prose(simulated(tw.Rank("r"), values).report(quantiles=quantiles))


def test_a_cliff_within_one_label_is_found():
    simulation = simulated(tw.Rank("r", by="route"), two_humps(10_000), label="slow")
    simulation.sites[0]["r"].observe(10.0, weight=10**8, label="fast")
    assert "p99 are far apart for 1 label" in prose(simulation.report())
