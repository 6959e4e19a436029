import csv
import gzip

import pytest

from tests.support import FLIGHTS


@pytest.fixture(scope="session")
def flights():
    with gzip.open(FLIGHTS, "rt") as file:
        return list(csv.DictReader(file))
