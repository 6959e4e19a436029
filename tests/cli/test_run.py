import json
from collections import Counter

import msgpack
import numpy as np
import pytest

from tests.support import FLIGHTS, report_of, run

MAIN_JOB = "run", FLIGHTS, "--site-by", "carrier", "--top", "dest", "--quantiles", "dep_delay", "--check"


def assert_within_eps(metrics, flights):
    destinations = Counter(row["dest"] for row in flights)
    delays = np.sort([float(row["dep_delay"]) for row in flights if row["dep_delay"] != "NA"])
    assert abs(metrics["events"]["count"]["value"] - 336_776) <= 3367
    assert len(metrics["dest"]["top"]) == 10 and {"ORD", "ATL", "LAX"} <= {
        row["item"] for row in metrics["dest"]["top"]
    }
    for row in metrics["dest"]["top"]:
        assert (
            abs(row["value"] - destinations[row["item"]]) <= 3367
            and row["low"] <= destinations[row["item"]] <= row["high"]
        )
    for (share, found), truth in zip(metrics["dep_delay"]["quantiles"].items(), (-2, 49, 191), strict=True):
        assert delays.searchsorted(found["value"]) <= (float(share) + 0.01) * len(delays)
        assert delays.searchsorted(found["value"], "right") >= (float(share) - 0.01) * len(delays)
        assert found["low"] <= truth <= found["high"]


@pytest.mark.parametrize("transport", ["memory", "tcp", "unix"])
def test_the_main_job(transport, flights):
    report = report_of(*MAIN_JOB, "--transport", transport, "--seed", 1)
    metrics = report["metrics"]
    assert_within_eps(metrics, flights)
    assert [found["exact"] for found in metrics["dep_delay"]["quantiles"].values()] == [-2, 49, 191]
    assert {row["item"]: row["exact"] for row in metrics["dest"]["top"]}["ORD"] == 17_283
    assert [(skip["column"], skip["rows"], skip["first_line"]) for skip in report["skipped"]] == [
        ("dep_delay", 8255, 59)
    ]
    assert report["planned_sites"] == 16 and report["traffic"]["forwarding_bytes"] > 4 * report["traffic"]["bytes"]


def test_a_seed_repeats_the_tables(tallywire):
    code, output, errors = tallywire(*MAIN_JOB, "--seed", 3)
    assert (code, errors) == (0, "") and all(text in output for text in ("ORD", "17,283", "8,255", "Forwarding"))
    assert tallywire(*MAIN_JOB, "--seed", 3)[1] == output != tallywire(*MAIN_JOB, "--seed", 4)[1]


def test_standard_input_with_a_site_column_and_values_that_are_not_finite():
    text = "s,v\na,1\nb,nan\n,inf\nb,2\n"
    report = report_of("run", "-", "--site-by", "s", "--quantiles", "x=v", input=text)
    assert (report["rows"], report["planned_sites"], report["metrics"]["x"]["count"]["value"]) == (4, 3, 2)
    assert {skip["source"] for skip in report["skipped"]} == {"standard input"}
    assert sum(skip["rows"] for skip in report["skipped"]) == 3  # the row without a site still counts
    assert "standard input: no column 'z'" in run("run", "-", "--site-by", "z", input=text).stderr


REQUESTS = """at,route,client,bytes
2024-01-01T00:00:10Z,/a,ann,100
2024-01-01T00:01:10Z,/a,bob,5
2024-01-01T00:02:10Z,/b,ann,7
2024-01-01T00:00:20Z,/a,late,1000
2024-01-01T00:02:30Z,,bob,9
2999-01-01T00:00:00Z,/a,future,1000
never,/a,timeless,1000
2024-01-01T00:01:40Z,/b,ann,
"""
CONFIG = """sites = 1
window = "1m"
panes = 2
time = "at"
by = "route"

[metrics.traffic]
kind = "frequency"
column = "client"
weight = "bytes"
"""


def test_windows_labels_and_weights_from_flags_and_from_toml(tallywire, tmp_path):
    (tmp_path / "in.csv").write_text(REQUESTS)
    (tmp_path / "c.toml").write_text(CONFIG, encoding="utf-8-sig")
    flags = [
        "--top",
        "traffic=client",
        "--weight",
        "bytes",
        "--window",
        "1m",
        "--panes",
        "2",
        "--time",
        "at",
        "--by",
        "route",
    ]
    found = json.loads(tallywire("run", "in.csv", "--sites", 1, *flags, "--check", "--json")[1])["metrics"]
    assert found == json.loads(tallywire("run", "in.csv", "--config", "c.toml", "--check", "--json")[1])["metrics"]
    assert [(row["item"], row["value"], row["exact"]) for row in found["traffic"]["top"]] == [
        ("bob", 14, 14),
        ("ann", 7, 7),
    ]
    assert {label: own["count"]["value"] for label, own in found["events"]["labels"].items()} == {
        "": 1,
        "/a": 1,
        "/b": 2,
    }
    assert found["events"]["window"]["late"] == 2


def test_a_site_that_appears_late_is_planned_for(tallywire, tmp_path, monkeypatch):
    monkeypatch.setattr("tallywire.cli.run._SURVEYED_ROWS", 10)
    (tmp_path / "in.csv").write_text("s,v\n" + "a,1\n" * 50_000 + "b,2.5\nb,300\nb,-70000\n")
    report = json.loads(tallywire("run", "in.csv", "--site-by", "s", "--quantiles", "v", "--check", "--json")[1])
    assert (report["planned_sites"], report["rows"], report["metrics"]["v"]["count"]["exact"]) == (2, 50_003, 50_003)
    assert report["traffic"]["forwarding_bytes"] == sum(
        len(msgpack.packb(v)) for v in [1] * 50_000 + [2.5, 300, -70000]
    )


def test_an_empty_file_has_empty_answers(tallywire, tmp_path):
    (tmp_path / "in.csv").write_text("s,v\n")
    code, output, _ = tallywire(
        "run", "in.csv", "--site-by", "s", "--top", "s", "--quantiles", "v", "--check", "--json"
    )
    metrics = json.loads(output)["metrics"]
    assert (code, metrics["s"]["top"], metrics["v"]["quantiles"]["0.5"]) == (0, [], None)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run in.csv --sites 2 --top nope", "no column 'nope'"),
        ("run absent.csv --sites 2", "no such file"),
        ("run in.csv --sites 2 --site-by s", "--site-by COLUMN or --sites K"),
        ("run in.csv --sites 0", "--sites must be"),
        ("run in.csv --sites 2 --eps 7", "eps must be"),
        ("run in.csv --sites 2 --eps x", "--eps"),
        ("run in.csv --sites 2 --method magic", "unknown method"),
        ("run in.csv --sites 2 --transport pigeon", "unknown transport"),
        ("run in.csv --sites 2 --top v --quantiles v", "NAME=v"),
        ("run in.csv --sites 2 --time v", "--time needs --window"),
        ("run in.csv --config bad.toml", "bad.toml: a metric has no option 'colour'"),
        ("run in.csv --config in.csv", "in.csv: "),
        ("run in.csv --config bad.toml --eps 0.1", "cannot be combined"),
        ("run in.csv --frobnicate", "--frobnicate"),
        ("coordinator --listen tcp://127.0.0.1:0 --sites 1 --token-file absent", "cannot read the token"),
        ("coordinator --listen tcp://127.0.0.1:0 --sites 1 --state in.csv", "cannot open the state"),
        ("query --connect unix://absent", "cannot reach the coordinator"),
        ("watch --connect unix://absent", "cannot reach the coordinator"),
        ("site in.csv --connect unix://absent --timeout 0.1", "cannot reach the coordinator"),
        ("site in.csv --connect unix://absent --state s", "--state needs --name"),
    ],
)
def test_a_failure_is_one_line_that_names_its_cause(tallywire, tmp_path, arguments, cause):
    (tmp_path / "in.csv").write_text("s,v\na,1\n")
    (tmp_path / "bad.toml").write_text('[metrics.x]\nkind = "rank"\ncolour = "red"\n')
    code, output, errors = tallywire(*arguments.split())
    assert code in (1, 2) and output == "" and errors.count("\n") == 1 and cause in errors
