import pytest
from rich.cells import cell_len

import tallywire as tw

from .support import HOSTILE, drawn, letters, prose, rows, simulated

BOUNDS = ("value", "low", "high")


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
