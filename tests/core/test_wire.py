import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tallywire.core import wire
from tallywire.core.wire import parse_notice, parse_report
from tallywire.errors import PeerError, Refused
from tallywire.transports.codec import decode
from tests.faults.victim import METRICS, numbered, sliding
from tests.transports.test_codec import values

INDEX = {metric.name: index for index, metric in enumerate(METRICS)}
words = st.sampled_from([0, 1, 2, 3, 64, 400, -1, 2**62, 2**63, 1.5, 1e308, float("nan"), "a", None, ("a", 1), ((),)])
messages = st.tuples(st.integers(0, 7) | st.sampled_from([15, 16, 17, 34, 99]), st.lists(words, max_size=3))
entries = st.tuples(st.integers(0, len(METRICS)), st.lists(messages, max_size=3))


def next_report(*rows):
    return msgpack.packb((decode(numbered().report)[0], *rows))


@pytest.mark.parametrize("victim", [numbered, sliding])
def test_the_true_next_frames_are_applied(victim):
    assert victim().survives(*victim().frames) == len(victim().frames) > 0


@settings(max_examples=200)
@given(st.data())
def test_a_true_bundle_with_some_bytes_changed(data):
    payload = bytearray(sliding().frames[0])
    for _ in range(data.draw(st.integers(1, 3))):
        payload[data.draw(st.integers(0, len(payload) - 1))] = data.draw(st.integers(0, 255))
    sliding().survives(bytes(payload))


@settings(max_examples=200)
@given(st.lists(entries, min_size=1, max_size=2))
def test_any_report_is_applied_whole_or_changes_nothing(rows):
    numbered().survives(next_report(*[(stream, *[(kind, *rest) for kind, rest in own]) for stream, own in rows]))


@settings(max_examples=200)
@given(st.data())
def test_a_true_report_with_one_word_changed(data):
    number, *rows = msgpack.unpackb(numbered().report)
    message = data.draw(st.sampled_from([message for row in rows for message in row[1:]]))
    message[data.draw(st.integers(0, len(message) - 1))] = data.draw(words)
    numbered().survives(msgpack.packb((number, *rows)))


@given(values, st.sampled_from([None, ("tallywire", 1), (wire.WELCOME,), (wire.ACKNOWLEDGEMENT, 0), (1,)]))
def test_parsers_raise_only_our_errors(value, head):
    payload = msgpack.packb(value if head is None else (*head, value))
    refused = 0
    for parse in (wire.parse_hello, wire.parse_welcome, parse_notice, parse_report):
        try:
            parse(payload)
        except (PeerError, Refused):
            refused += 1
    assert refused >= 3


@pytest.mark.parametrize(
    ("metric", "message", "cause"),
    [
        ("exact count", (0, -5), "needs positives"),
        ("exact count", (0, "5"), "needs positives"),
        ("exact count", (9, 5), "no message of kind 9"),
        ("exact rank", (0, float("nan")), "needs reals"),
        ("exact frequency", (0, 1.0), "needs items"),
        ("exact frequency", (0, "x" * 20_000), "needs items"),
        ("exact frequency", (1, "a"), "cannot have 1 words"),
        ("dithered count", (2, 1), "a count cannot fall"),
        ("dithered count", (3, 1), "one phase"),
        ("dithered frequency", (4, 1e12), "impossible round"),
        ("dithered rank", (2, 2**40), "impossible round"),
        ("randomized count", (4, 2**40), "impossible round"),
        ("randomized rank", (26, 1.0), "impossible round"),
        ("deterministic rank", (16, 1.0), "does not fit the tree"),
        ("sampling count", (4, 10**6), "impossible round"),
        ("median", (9999, 1), "no message of kind"),
        ("panes", (0, 1.0), "wrong label"),
        ("unknown", (0, 1), "unknown metric"),
    ],
)
def test_a_wrong_message_undoes_the_good_ones_beside_it(metric, message, cause):
    payload = next_report((INDEX["deterministic count"], (2, 10**6)), (INDEX.get(metric, 99), message))
    world, peer = numbered().fresh()
    with pytest.raises(PeerError, match=cause):
        world.core.receive(peer, payload)
    assert numbered().survives(payload) == 0


def test_a_gap_in_the_sequence_is_refused_and_a_repeat_is_ignored():
    world, peer = numbered().fresh()
    entry, applied = (INDEX["exact count"], (0, 1)), peer.member.applied
    with pytest.raises(PeerError, match="cannot follow"):
        world.core.receive(peer, msgpack.packb((applied + 2, entry)))
    for _ in range(3):
        world.core.receive(peer, msgpack.packb((applied + 1, entry)))
    assert world["exact count"].count().value == 3 * 77 + 1
