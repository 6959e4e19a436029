"""Stored protocol state: it opens whole, or it is refused."""

import copy
import itertools
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tallywire as tw
from benchmarks.halves import Stream, batch_of
from tallywire.core.storage import pack, unpack
from tallywire.protocols import Setting, SiteProtocol
from tallywire.protocols.base import Stateful
from tallywire.protocols.state import fields_of, restore, state_of
from tests.support import METHODS

from .support import KINDS, drawn

SETTING = Setting(0.2, 0.1, 2)
PROTOCOLS = [(method, kind, False) for method in METHODS for kind in KINDS] + [("randomized", "rank", True)]


def churned(method, kind, all_times):
    """A stream that has folded, with two sites in the middle of their work."""
    stream = Stream(method, kind, SETTING, all_times=all_times)
    rng = np.random.default_rng(1)
    for site in range(2, 40):
        stream.work(site, drawn(kind, 30, rng))
        stream.leave(site, cleanly=site % 2)
    for site in (0, 1):
        stream.work(site, drawn(kind, 12_345, rng))
    return stream


@cache
def samples():
    """The maker and the packed state of every built-in half."""
    found = []
    for case in PROTOCOLS:
        stream = churned(*case)
        found.append((stream.protocol.site, pack(state_of(stream.sites[0]))))
        found.append((stream.protocol.coordinator, pack(state_of(stream.coordinator))))
    return found


def opened(maker, state, version=2):
    half = maker(SETTING, np.random.default_rng(0))
    restore(half, state, version)
    return half


def parts_of(part, path=()):
    """Each part inside a half, with the keys that lead to its state."""
    yield part, path
    for name, value in vars(part).items():
        if isinstance(value, Stateful):
            yield from parts_of(value, (*path, name))
        elif name == "copies":
            yield from parts_of(value[0], (*path, name, 0))


def inside(state, path):
    for key in path:
        state = state[key]
    return state


def all_fields():
    """Every field of every part, with a state of the whole half to damage."""
    for maker, packed in samples():
        for part, path in parts_of(opened(maker, unpack(packed))):
            for name in part.stored:
                yield maker, packed, path, name


def test_every_public_attribute_is_declared():
    for maker, packed in samples():
        for part, _ in parts_of(opened(maker, unpack(packed))):
            public = {name for name in vars(part) if name[0] != "_"} - {"setting", "rng"}
            assert public == set(part.stored), type(part)


@pytest.mark.parametrize(("method", "kind", "all_times"), PROTOCOLS)
def test_restored_halves_go_on_as_if_they_had_never_stopped(method, kind, all_times):
    running = churned(method, kind, all_times)
    resumed = churned(method, kind, all_times)
    for site, half in [(None, resumed.coordinator), *resumed.sites.items()]:
        new = (resumed.protocol.coordinator if site is None else resumed.protocol.site)(SETTING, resumed.rng)
        restore(new, unpack(pack(state_of(half))))
        if site is None:
            resumed.coordinator = new
        else:
            resumed.sites[site] = new
    for stream in (running, resumed):
        for site in (0, 1):
            stream.feed(site, batch_of(kind, drawn(kind, 9000, np.random.default_rng(2))))
        stream.leave(0)
    assert resumed.words == running.words
    assert pack(state_of(resumed.coordinator)) == pack(state_of(running.coordinator))


def test_a_missing_or_renamed_field_is_refused_by_name():
    for maker, packed, path, name in all_fields():
        state = unpack(packed)
        value = inside(state, path).pop(name)
        with pytest.raises(tw.StateError, match=f"lacks the field '{name}'"):
            opened(maker, state)
        inside(state, path)["renamed"] = value
        with pytest.raises(tw.StateError, match="unknown field 'renamed'"):
            opened(maker, state)


@pytest.mark.parametrize("wrong", ["text", ["text"], {"site": "text"}, np.array(["text"]), (1.5, 2, 3, 4)], ids=repr)
def test_a_field_of_the_wrong_type_is_refused(wrong):
    for maker, packed, path, name in all_fields():
        state = unpack(packed)
        inside(state, path)[name] = wrong
        with pytest.raises(tw.StateError):
            opened(maker, state)


PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | st.just(np.zeros(())),
    lambda inner: st.lists(inner, max_size=3) | st.tuples(inner, inner) | st.dictionaries(st.integers(), inner),
    max_leaves=5,
)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.data(), PLAIN, st.sampled_from([1, 2]))
def test_damage_anywhere_raises_no_other_error(data, damage, version):
    maker, packed = samples()[data.draw(st.integers(0, len(samples()) - 1))]
    holder = {"state": unpack(packed)}
    table = holder
    key = "state"
    while isinstance(table[key], dict) and table[key] and data.draw(st.integers(0, 3)):
        table = table[key]
        key = data.draw(st.sampled_from(list(itertools.islice(table, 12))))
    table[key] = damage
    try:
        half = opened(maker, holder["state"], version)
    except tw.StateError:
        return
    assert state_of(half).keys() == set(half.stored)


def test_format_1_is_migrated_and_is_no_more_lenient():
    maker = Stream("dithered", "count", SETTING).protocol.coordinator
    old = {"counts": {3: 40}, "phases": {}, "away": {}, "total": 47, "due": 80, "forgotten": [7, 0, 0]}
    before = copy.deepcopy(old)
    assert opened(maker, old, 1).reading().count == 47
    assert old == before
    for wrong in ({**old, "turnover": {}}, {**old, "forgotten": 7}, {**old, "counts": [[3]]}, {"counts": {}}):
        with pytest.raises(tw.StateError):
            opened(maker, wrong, 1)
    for version in (0, 2, 3):
        with pytest.raises(tw.StateError):
            opened(maker, old, version)


class OwnSite(SiteProtocol):
    stored = ()  # a user's own attribute, which happens to have this name

    def on_element(self, element, weight):
        self.stored += (element,)
        self.last = {"weight": weight}
        self._cache = object()
        return ()


@pytest.mark.parametrize("version", [1, 2])
def test_a_users_protocol_stores_its_public_attributes_without_declaring_them(version):
    site = OwnSite(SETTING, None)
    site.on_element("a", 3)
    assert state_of(opened(OwnSite, unpack(pack(state_of(site))), version)) == {"stored": ("a",), "last": {"weight": 3}}
    for name in ("_cache", "setting", "on_element"):
        with pytest.raises(tw.StateError, match="unknown field"):
            opened(OwnSite, {name: 1}, version)


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        ([], "is not a record"),
        ({"at": 1.0}, "lacks the field 'counts'"),
        ({"at": 1.0, "counts": {}, 7: 0}, "unknown field 7"),
        ({"at": 1, "counts": {}}, "'at' of the stored pane has the wrong type: expected float, found int"),
        ({"at": 1.0, "counts": {"a": [0.5]}}, "'counts' of the stored pane has the wrong type"),
    ],
)
def test_a_record_is_checked_all_the_way_down(stored, cause):
    types = {"at": float, "counts": dict[str, list[int]] | None}
    assert fields_of({"counts": {"a": [1]}, "at": 2.0}, "pane", **types) == [2.0, {"a": [1]}]
    with pytest.raises(tw.StateError, match=cause):
        fields_of(stored, "pane", **types)
