"""Rows as text."""

import csv
import json

import pytest

from tallywire.experiments import Sweep, render, run
from tallywire.protocols import Error, Protocol, Reading

from .support import Chatty, Inflating


class Unsure(Inflating):
    def reading(self):
        return Reading(self.count, Error())


def test_a_name_stays_text_and_json_stays_valid():
    name = '=[bold]"a",\x1b[2J\n'
    rows = run(Sweep(method=Protocol(name, Chatty, Unsure), n=10))
    (record,) = json.loads(render(rows, "json"), parse_constant=pytest.fail)
    assert (record["method"], record["width"]) == (name, None)
    (record,) = csv.DictReader(render(rows, "csv").splitlines())
    assert (record["method"], record["words"]) == (r"""'=[bold]"a",\x1b[2J\n""", "20.0")
    assert r'=[bold]"a",\x1b[2J\n' in render(rows)
