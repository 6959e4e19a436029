import numpy as np
import pytest
from rich.cells import cell_len

import tallywire as tw
from tallywire.outputs.notes import skipped_lines

from .support import HOSTILE, drawn, prose, rows, simulated

BOUNDS = ("value", "low", "high")


def letters():
    return simulated(tw.Frequency("letters", method="exact"), ["a"] * 3000 + ["b"] * 20).report()


def test_counts_items_and_quantiles_are_shown_with_their_bounds():
    report = letters()
    report["metrics"]["letters"]["top"][0] |= {"low": 2950, "high": 3050}
    assert {"estimate low high", "count 3,020 3,020 3,020", "a 3,000 2,950 3,050"} <= set(rows(report))


def test_an_exact_latency_has_three_digits_its_unit_and_no_range():
    found = rows(simulated(tw.Rank("latency", method="exact", unit="s"), [0.01398059618]).report())
    assert {"value", "p99 14.0 ms", "mean 14.0 ms", "count 1"} <= set(found)


def test_a_sliding_metric_has_its_rate_its_far_tail_and_each_of_its_labels():
    metric = tw.Rank("latency", over="5m", by=("status", "route"), unit="ms", description="Time to answer")
    text = prose(simulated(metric, [2000.0] * 8, label=(200, "/a")).report(by_site=True))
    for part in ("Time to answer", "last 5m, in steps of 1m", "status route", "200 /a", "rate", "p99.9 2.0", "site "):
        assert part in text
    assert "Forwarding" not in text


def test_a_distinct_count_leads_its_table():
    assert rows(simulated(tw.Distinct("users", method="exact"), list("abcabc")).report())[3:5] == [
        "distinct 3",
        "count 6",
    ]


def test_a_label_in_the_overflow_has_infinite_bounds_and_a_note():
    simulation = tw.Simulation([tw.Rank("r", by="x", max_labels=1, method="exact")], sites=1)
    for label in "ab":
        simulation.sites[0]["r"].observe(1.0, label=label)
    report = simulation.report(label="b")
    assert {"x=b", "p50 ? -∞ ∞"} <= set(rows(report))
    assert "Up to 1 element in the overflow may belong here" in prose(report)


def test_fractional_weights_keep_their_decimals():
    report = letters()
    report["metrics"]["letters"] |= {"weight_decimals": 2, "top": [{"item": "a"} | dict.fromkeys(BOUNDS, 45.49)]}
    assert "a 45.49" in rows(report)


def test_a_first_report_says_nothing_of_sites_and_traffic():
    assert rows(letters() | {"rows": 3020, "format": "csv"})[-2:] == ["", "Rows 3,020"]


def test_conflicts_and_what_was_not_recorded_are_named():
    report = letters() | {"problems": [{"name": "paths", "cause": "an item was None", "times": 3, "last": 0}]}
    report["metrics"]["letters"]["conflicts"] = ["a rank has that name"]
    assert "Conflict: a rank has that name. Not recorded in paths: an item was None (3 times" in prose(report)


def test_an_unused_automatic_count_is_left_out_until_it_is_used():
    simulation = tw.Simulation([tw.Count("events"), tw.Count("orders")], sites=1)
    assert "events" not in prose(simulation.report())
    simulation.sites[0]["events"].observe()
    assert "events" in prose(simulation.report())


def test_an_empty_report_is_drawn():
    metrics = [tw.Count("c"), tw.Frequency("f", by="x"), tw.Rank("r", window=60, time="t")]
    assert {"count 0 0 0", "p99 no data"} <= set(rows(tw.Simulation(metrics, sites=2).report()))


@pytest.mark.parametrize(("text", "seen"), HOSTILE.items())
def test_users_text_stays_text_wherever_it_appears(text, seen):
    report = simulated(tw.Frequency(text, by=text, method="exact"), [text], label=text).report()
    report["disconnected"] = [text]
    report["skipped"] = [{"source": text, "column": text, "reason": text, "rows": 1, "first_line": 2}]
    output = drawn(report, width=200, terminal=True)
    assert output.count(seen) == 9
    assert "\x1b[2J" not in output


@pytest.mark.parametrize("width", [80, 60])
def test_long_text_gives_way_and_numbers_do_not(width):
    metric = tw.Frequency("paths", by="route", method="exact")
    simulation = tw.Simulation([metric], sites=1)
    simulation.sites[0]["paths"].observe("東" * 5000, weight=123_456_789, label="r" * 1000)
    report = simulation.report()
    report["metrics"]["paths"]["method"] = "sampling"
    lines = drawn(report, width).splitlines()
    assert max(map(cell_len, lines)) <= width
    assert sum(line.count("123,456,789") == 3 for line in lines) == 4
    assert len(lines) < 50


def test_a_number_and_its_spelling_look_different():
    assert {"1 2", '"1" 1'} <= set(rows(simulated(tw.Frequency("f", method="exact"), [1, 1, "1"]).report()))


def test_labels_come_largest_first_and_the_overflow_appears_when_it_is_used():
    simulation = tw.Simulation([tw.Count("c", by="route", max_labels=2, method="exact")], sites=1)
    for weight, label in enumerate("ab", 1):
        simulation.sites[0]["c"].observe(weight=weight, label=label)
    assert rows(simulation.report())[3:6] == ["(all) count 3", "b count 2", "a count 1"]
    assert "overflow" not in prose(simulation.report())
    simulation.sites[0]["c"].observe(weight=7, label="z")
    assert {"(overflow) count 7", "(1 more)"} <= set(rows(simulation.report(most_labels=1)))


def test_exact_answers_get_a_column_and_a_miss_gets_a_mark():
    report = letters()
    metric = report["metrics"]["letters"]
    metric["count"]["exact"], metric["top"][0]["exact"] = None, 3000
    assert {"value exact", "a 3,000 3,000"} <= set(rows(report))
    assert "!" not in prose(report)
    metric["top"][1]["exact"] = 21
    assert "b 20 21 !" in rows(report)
    assert "1 exact answer outside the bounds" in prose(report)


def test_answers_to_query_flags_are_shown():
    report = letters()
    bounds = {"value": 5, "low": 4.5, "high": 6.5}
    report["metrics"]["letters"] |= {
        "frequencies": [{"item": "q", **bounds}],
        "heavy_hitters": {"0.05": [{"item": "h", **bounds}], "0.9": []},
        "ranks": {"20": bounds},
        "asked": {"rate": bounds, "labels": ["x"], "top=1": [{"item": "t", **bounds}], "mean": None},
    }
    assert {"rate 5.0/s 4.5/s 6.5/s", "labels:", "x", "top=1:", "t 5 4 7", "mean no data"} <= set(rows(report))
    assert {"q 5 4 7", "may reach 5%:", "h 5 4 7", "may reach 90%: none", "count below 20 5 4 7"} <= set(rows(report))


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
