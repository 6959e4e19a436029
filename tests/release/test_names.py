"""Programs, scripts and dashboards that were written against a release keep working. Additions are free."""

import asyncio

import pytest

import tallywire as tw

from . import surface
from .released import NEWEST

#: Defaults that are spelt differently now. `test_defaults_keep_their_meaning` shows that they mean the same.
RESPELT_DEFAULTS = {("method", "'dithered'"): "''"}

_POSITIONAL = ("positional_only", "positional_or_keyword")


def broken_calls(before, now):
    """Why a call that fitted the parameters `before` might not fit those of `now`."""
    places = {name: place for place, (name, _, _) in enumerate(now)}
    for place, (name, passing, default) in enumerate(before):
        if passing.startswith("var_"):
            if passing not in [it[1] for it in now]:
                yield f"*{name} is gone"
            continue
        if name not in places:
            yield f"{name} is gone"
            continue
        _, passing_now, default_now = now[places[name]]
        if passing_now not in (passing, "positional_or_keyword") or (passing in _POSITIONAL and places[name] != place):
            yield f"{name} has moved"
        if default is not None and default_now not in (default, RESPELT_DEFAULTS.get((name, default), default)):
            yield f"the default of {name} was {default}, and is {default_now}"
    known = {name for name, _, _ in before}
    for name, passing, default in now:
        if name not in known and default is None and not passing.startswith("var_"):
            yield f"{name} is new, and has no default"


def differences(before, now):
    if now is None:
        yield "it is gone"
        return
    if "parameters" in before:
        yield from broken_calls(before["parameters"], now.get("parameters", []))
    for fact in ("awaited", "fields"):  # a tuple with a further field would no longer unpack
        if fact in before and before[fact] != now.get(fact):
            yield f"{fact} was {before[fact]}"
    for base in set(before.get("bases", ())) - set(now.get("bases", ())):
        yield f"it is no longer a {base}"


@pytest.fixture(scope="module")
def documents(tmp_path_factory):
    """The newest release's metrics, routes and commands include those of all the others."""
    with pytest.MonkeyPatch.context() as patch:  # this runs before the fixture that clears them for each test
        patch.delenv("TALLYWIRE_TOKEN", raising=False)
        patch.delenv("TALLYWIRE_READ_TOKEN", raising=False)
        return asyncio.run(surface.documents(NEWEST, tmp_path_factory.mktemp("documents")))


async def test_every_released_name_takes_the_calls_that_it_took(release):
    now = await surface.names()
    found = {name: list(differences(before, now.get(name))) for name, before in release.load("names.json").items()}
    assert {name: reasons for name, reasons in found.items() if reasons} == {}


A, B = ["a", "positional_or_keyword", None], ["b", "positional_or_keyword", "1"]


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        ([A, B, ["c", "keyword_only", "2"]], True),
        ([["a", "positional_or_keyword", "0"], B], True),
        ([A], False),
        ([B, A], False),
        ([A, ["b", "keyword_only", "1"]], False),
        ([A, ["b", "positional_or_keyword", "2"]], False),
        ([A, B, ["c", "keyword_only", None]], False),
    ],
)
def test_only_additions_to_a_signature_pass(now, fits):
    assert (not list(broken_calls([A, B], now))) == fits


def test_defaults_keep_their_meaning():
    for kind in (tw.Count, tw.Frequency, tw.Rank):
        assert kind("x").method == kind("x", window="1m", by="route").method == "dithered"
    assert tw.Count("x", by="route").by == "route"
    for kind in (tw.Count, tw.Frequency, tw.Rank):
        assert kind("x", over="5m").method == "mirror"
    assert tw.Distinct("x").method == tw.Distinct("x", over="5m").method == "hyperloglog"


def test_every_released_flag_is_taken_as_it_was(release):
    now = surface.flags()
    for flag, before in release.load("flags.json").items():
        assert flag in now
        assert now[flag]["takes_value"] == before["takes_value"], flag
        assert now[flag]["repeats"] >= before["repeats"], flag
        assert now[flag]["required"] <= before["required"], flag
        assert before["default"] in (None, now[flag]["default"]), flag


def test_routes_json_keys_and_prometheus_series_are_still_there(release, documents):
    gone = {source: sorted(set(facts) - documents[source]) for source, facts in release.load("documents.xz").items()}
    assert {source: facts for source, facts in gone.items() if facts} == {}
