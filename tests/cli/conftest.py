import csv
import gzip

import pytest

from tallywire.cli import main
from tests.support import FLIGHTS


@pytest.fixture(scope="session")
def flights():
    with gzip.open(FLIGHTS, "rt") as file:
        return list(csv.DictReader(file))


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
