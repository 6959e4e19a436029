"""`tallywire run --scheduler` with weights, several labels and distinct counts."""

import pytest

from tests.support import local_cluster, report_of


@pytest.mark.slow
def test_files_whose_weights_differ_in_decimals_add_up_on_a_cluster(tmp_path):
    paths = tmp_path / "whole.csv", tmp_path / "cents.csv"
    paths[0].write_text("k;a;b;w\nx;1;p;10\ny;2;p;4\n")
    paths[1].write_text("k;a;b;w\nx;1;p;0,25\nz;1;p;1,5\n")
    flags = [
        "--top",
        "k",
        "--distinct",
        "kinds=k",
        "--weight",
        "w",
        "--by",
        "a",
        "--by",
        "b",
        "--over",
        "1h",
        "--check",
    ]
    with local_cluster(tmp_path) as cluster:
        report = report_of("run", *paths, *flags, "--scheduler", cluster.scheduler.address)
    best = report["metrics"]["k"]["top"][0]
    assert (best["item"], best["exact"]) == ("x", 10.25) and best["low"] <= 10.25 <= best["high"]
    assert sorted(own["distinct"]["exact"] for own in report["metrics"]["kinds"]["labels"].values()) == [1, 2]
    assert report["rows"] == 4 and "decimal comma" in report["assumed"][0]
