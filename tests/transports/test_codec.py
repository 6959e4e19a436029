import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallywire.errors import PeerError
from tallywire.transports.codec import FrameSplitter, check_nesting, decode, encode

scalars = (
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats(allow_nan=False) | st.text() | st.binary()
)
values = st.recursive(
    scalars, lambda inner: st.lists(inner).map(tuple) | st.dictionaries(st.text(), inner), max_leaves=12
)


@given(st.lists(values, max_size=5), st.integers(1, 40), st.sampled_from([b"", b"\xc4", b"\xc5\x01\x00a"]))
def test_frames_survive_any_split_and_trailing_data(sent, size, trailing):
    data, splitter, received = b"".join(map(encode, sent)) + trailing, FrameSplitter(2**20), []
    for start in range(0, len(data), size):
        splitter.feed(data[start : start + size])
        received += map(decode, iter(splitter.next, None))
    assert received == sent and splitter.partial == bool(trailing)


@given(st.binary(max_size=60))
def test_any_bytes_decode_or_raise_our_error_with_a_cause(payload):
    try:
        value = decode(payload)
    except PeerError as error:
        assert len(str(error)) > len("bad frame: ")
    else:
        assert encode(decode(msgpack.unpackb(encode(value)))) == encode(value)


@pytest.mark.parametrize(
    ("payload", "message"),
    [
        (b"\x91" * 5000 + b"\x00", "nested too deeply"),
        (b"\xdd\x7f\xff\xff\xff", "exceeds"),
        (b"\xc1", "not msgpack"),
        (b"\x01\x02", "extra data"),
        (b"\xa1\xff", "utf-8"),
        (msgpack.packb(msgpack.Timestamp(1)), "exceeds"),
        (b"\xc7\x00\x05", "extension types"),
        (msgpack.packb([{}] * 60_000), "maps are not allowed"),
        (msgpack.packb([[[0]]] * 300_000), "more than 524,288 arrays"),
    ],
    ids=range(9),
)
def test_payloads_that_would_cost_us_are_refused(payload, message):
    with pytest.raises(PeerError, match=message):
        decode(payload, maps=False)


def test_nesting_is_limited():
    check_nesting(decode(b"\x91" * 8 + b"\x00"))
    with pytest.raises(PeerError, match="more than 8 levels"):
        check_nesting(decode(b"\x91" * 9 + b"\x00"))
