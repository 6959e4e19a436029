"""Both ends agree on every message, and a replica refuses or survives any other bytes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tallywire import limits
from tallywire.core.estimates import combine
from tallywire.core.storage.packing import pack
from tallywire.protocols.mirror.bits import BitReader, BitWriter
from tallywire.protocols.mirror.count import MessageKind
from tallywire.protocols.mirror.rank_belief import buckets_of, top_key
from tallywire.protocols.state import state_of

from .support import PROTOCOLS, SETTING, Stream, reloaded

every_kind = pytest.mark.parametrize("kind", list(PROTOCOLS))


def conversation(kind):
    """Each message of every kind, with the replica that it was meant for and its pane."""
    rng = np.random.default_rng(0)
    stream = Stream(kind)
    said = []
    for tick in range(90):
        size = int(rng.choice([1, 5, 200]))
        values = rng.normal(3, 2, size) if kind == "rank" else [(int(n), "é") for n in rng.zipf(1.5, size) % 50]
        before = stream.replica
        stream.told &= tick != 60
        if message := stream.observe(list(values), pane=tick // 8):
            said.append((before, message, stream.pane))
    before = stream.replica
    stream.hand_over()
    return [*said, (before, stream.messages[-1], stream.pane)]


@given(st.lists(st.tuples(st.integers(-(2**70), 2**70), st.integers(0, 64), st.binary(max_size=9)), min_size=1))
@settings(max_examples=30, deadline=None)
def test_fields_come_back_as_they_were_written(fields):
    writer = BitWriter()
    for value, order, data in fields:
        writer.signed(value, order)
        writer.octets(data)
    reader = BitReader(writer.message())
    assert [(reader.signed(order), order, reader.octets()) for _, order, _ in fields] == fields
    reader.finish()


@pytest.mark.parametrize("precision", [limits.PRECISION_MIN, 0.01, limits.PRECISION_MAX])
def test_every_float_lies_in_its_bucket_and_near_its_middle(precision):
    rng = np.random.default_rng(1)
    buckets = buckets_of(precision)
    edges = buckets.values(np.unique(buckets.keys_of(rng.lognormal(0, 100, 500))))[1]
    sizes = np.concatenate([10 ** rng.uniform(-323, 308, 5000), edges * (1 + 1e-11), [5e-324, np.finfo(float).max, 1]])
    values = np.sort(np.concatenate([-sizes, [0.0], sizes]))
    for keys in (buckets.keys_of(values), np.array(buckets.keys_of_few(values.tolist()))):
        middles, lows, highs = buckets.values(keys)
        assert np.abs(keys).max() <= top_key(precision)
        assert np.all((lows <= values) & (values <= highs))
        assert np.all(np.abs(middles - values) <= precision * np.abs(values) + 5e-324)


@every_kind
def test_a_replica_never_changes_and_a_message_has_the_same_effect_after_a_restart(kind):
    for replica, message, pane in conversation(kind):
        stored = pack(state_of(replica))
        after, totals = replica.updated(message, pane)
        replica.reading([replica], 0)
        replica.folded(after)
        assert pack(state_of(replica)) == stored
        again, same_totals = reloaded(replica, PROTOCOLS[kind].replica).updated(message, pane)
        assert (pack(state_of(again)), same_totals) == (pack(state_of(after)), totals)


def damaged(message, rng):
    data = bytearray(message)
    place = int(rng.integers(min(len(data), rng.choice([4, 1000]))))
    way = rng.integers(4)
    if way == 0:
        data[place] ^= 1 << int(rng.integers(8))
    elif way == 1:
        data[place:place] = bytes(int(rng.integers(1, 9)))
    elif way == 2:
        data[place:] = rng.bytes(int(rng.integers(12)))
    else:
        data[place] = int(rng.integers(256))
    return bytes(data)


@every_kind
def test_damaged_messages_are_refused_or_leave_a_replica_that_still_works(kind):
    rng = np.random.default_rng(2)
    said = conversation(kind)
    refused = accepted = 0
    for replica, message, pane in said * 25:
        try:
            after, totals = replica.updated(damaged(message, rng), pane)
        except ValueError:
            refused += 1
            continue
        accepted += 1
        assert totals.elements >= 0
        assert np.isfinite(totals.sum)
        after = reloaded(after.folded(replica) if accepted % 8 == 0 else after, PROTOCOLS[kind].replica)
        found = combine([after.reading([after, replica], pane - 4)], 0, SETTING.eps)
        found.quantile(0.99), found.mean(), found.largest(3), found.wide(counting=False)
    assert refused > 100
    assert accepted > 20


def written(*numbers):
    writer = BitWriter()
    for number in numbers:
        writer.number(number)
    return writer.message()


@every_kind
def test_each_refusal_names_its_cause(kind):
    fresh = PROTOCOLS[kind].replica(SETTING)
    said = conversation(kind)
    live, last, pane = said[-1]
    left, _ = live.updated(last, pane)
    for replica, message, cause in [
        (live, b"", "cannot have 0 bytes"),
        (live, bytes(limits.MIRROR_MESSAGE_BYTES + 1), "cannot have 8,388,609 bytes"),
        (live, bytes(20) + b"\xff" * 30, "too large a number"),
        (live, written(9), "no report of kind 9"),
        (live, last[:-1], "cut short"),
        (live, last + b"\0", "goes on after its end"),
        (live, written(MessageKind.REVIEW, 0, 0, 6), "cannot close 6 of 5 panes"),
        (fresh, last, "must retell"),
        (left, last, "must retell"),
        (live.folded(fresh), said[0][1], "has ended"),
    ]:
        with pytest.raises(ValueError, match=cause):
            replica.updated(message, pane)


def test_a_replica_refuses_to_outgrow_its_limits(monkeypatch):
    ranks, items = Stream("rank"), Stream("frequency")
    monkeypatch.setattr(limits, "MIRROR_CELLS", 50)
    with pytest.raises(ValueError, match="buckets are too many"):
        ranks.observe([2.0**power for power in range(60)])
    items.add([letter * 100 for letter in "abc"])
    message = items.site.resync(0)
    monkeypatch.setattr(limits, "NAMED_BYTES", 250)
    with pytest.raises(ValueError, match="more than 250 bytes"):
        items.deliver(message)
