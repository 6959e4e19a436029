"""A duration is written in the same way wherever one is asked for."""

from datetime import timedelta

import pytest

import tallywire as tw
from tallywire.cli.options import metric_flags
from tallywire.core.units import TIME_UNITS, parse_duration
from tallywire.experiments import Sweep, run
from tallywire.inputs import Column, ReadOptions, read_chunks

FIVE_MINUTES = [
    *("300", "300s", "300 seconds", "5m", "5 m", "5min", "5 minutes", "+5m", "5.m", "3e5ms", "300000000µs"),
    *("4m60s", "4 min, 60 sec", "0:05:00", "0 days, 0:05:00", "PT5M"),
]
ONLY_TYPED = ["300_000ms", " 5   m ", "\N{FULLWIDTH DIGIT FIVE}m"]


@pytest.mark.parametrize("text", FIVE_MINUTES + ONLY_TYPED)
def test_options_and_flags_take_every_spelling(text):
    assert tw.Count("x", over=text).over == tw.Count("x", window=text).window == 300
    assert metric_flags(over=text).metrics[0].over == 300


@pytest.mark.parametrize("text", FIVE_MINUTES + ONLY_TYPED)
def test_a_rule_takes_every_spelling(text):
    sim = tw.Simulation([tw.Rank("x", method="exact", unit="s")], 1)
    sim.sites[0]["x"].observe(300)
    alerts = tw.Alerts([f"x.max >= {text}", f"x.max > {text}"])
    alerts.check(sim)
    assert list(alerts.verdicts.values()) == [True, False]


@pytest.mark.parametrize("text", FIVE_MINUTES)
def test_a_column_takes_every_spelling(tmp_path, text):
    (tmp_path / "in.jsonl").write_text(f'{{"took": "1s"}}\n{{"took": "{text}"}}\n', encoding="utf-8")
    took = Column("took", "number", "s")
    chunks = read_chunks(str(tmp_path / "in.jsonl"), [took], ReadOptions())
    assert [value for chunk in chunks for value in chunk.floats(took)] == [1, 300]


def test_a_sweep_takes_them_too():
    assert run(Sweep(over="4min 60s", n=10, sites=1))[0].over == 300


@pytest.mark.parametrize("name", TIME_UNITS)
def test_every_unit_of_time_makes_a_duration(name):
    unit = TIME_UNITS[name]
    assert parse_duration(f"2{name}") == pytest.approx(2 * unit.times / unit.per)


@pytest.mark.parametrize(
    "text", ["", "m", "soon", "5M", "5 kB", "$5", "5%", "1h30", "1,500ms", "1 000s", "1.2.3s", "nan", "1s" * 1000]
)
def test_what_is_no_duration_or_could_be_two_is_refused(text):
    with pytest.raises(tw.ConfigError, match="over must be a duration"):
        tw.Count("x", over=text)


def test_a_window_in_milliseconds_equals_its_stored_definition():
    assert tw.Count("x", window="700ms").window == 0.7000000000000001


def test_m_is_minutes_after_a_number_but_not_as_the_unit_of_a_metric():
    sim = tw.Simulation([tw.Rank(unit, method="exact", unit=unit) for unit in ("m", "min")], 1)
    for unit in ("m", "min"):
        sim.sites[0][unit].observe(timedelta(seconds=parse_duration("2m")))
    assert [sim[unit].quantile(1).value for unit in ("m", "min")] == [120, 2]
