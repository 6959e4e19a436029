import csv
import gzip
from collections import Counter

import numpy as np
import pytest

from tallywire.cli import main
from tests.support import FLIGHTS


@pytest.fixture(scope="session")
def flights():
    with gzip.open(FLIGHTS, "rt") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="session")
def assert_within_eps(flights):
    """Checks the metrics of a report on the flights against the file itself."""
    destinations = Counter(row["dest"] for row in flights)
    delays = np.sort([float(row["dep_delay"]) for row in flights if row["dep_delay"] != "NA"])

    def check(metrics):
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

    return check


@pytest.fixture
def tallywire(monkeypatch, capfd, tmp_path):
    """Runs a command in this process, in an empty directory, and returns (code, output, errors)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("tallywire.cli.site.log_to_stderr", lambda _: None)

    def call(*arguments):
        monkeypatch.setattr("sys.argv", ["tallywire", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capfd.readouterr()

    return call
