import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tallywire.inputs import Sample, parse_statsd

PIECES = [b"a", b":", b"|", b"1", b"-", b"c", b"ms", b"@", b"#", b".", b"\xff", b"a:1|", b",k=", b";", b"[k=", b"]"]


def sample(name, kind, value, rate=1.0, member=None, **tags):
    return Sample(name, kind, value, rate, tags, member)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (b"a:1|c|#src:192.0.2.1:80", [sample("a", "counter", 1, src="192.0.2.1:80")]),
        (b"a:1:2|ms", [sample("a", "timer", 1), sample("a", "timer", 2)]),
        (b"a:0|ms|@0.000000001", [sample("a", "timer", 0, 1e-9)]),
        (b"a:-1.5e1|d|#bare,k:v|@0.5|c:abc|T1700000000|e:x\r", [sample("a", "histogram", -15, 0.5, bare="", k="v")]),
        (b"a:1|c:2|ms|@0.5", [sample("a", "counter", 1), sample("a", "timer", 2, 0.5)]),
        (b"a:1|c|c:abc", [sample("a", "counter", 1)]),
        (b"a:+3|g", [sample("a", "gauge", 3)._replace(is_change=True)]),
        (b"a:2001:db8::1|s", [sample("a", "set", 0, member="2001:db8::1")]),
        (b"a,b:1|c", [sample("a,b", "counter", 1)]),
        (b"a,k=v:1|c|#j:w", [sample("a", "counter", 1, k="v", j="w")]),
        (b"", []),
    ],
)
def test_good_lines(line, expected):
    assert parse_statsd(line) == (expected, [])


@pytest.mark.parametrize(
    "line",
    [
        b"web.latency:5|ms|#route:/a/:id,code:200",
        b"web.latency:5|ms|#route:/a/:id,code=200",
        b"web.latency,route=/a/:id,code=200:5|ms",
        b"web.latency;route=/a/:id;code=200:5|ms",
        b"web.latency#route=/a/:id,code=200:5|ms",
        b"web.latency[route=/a/:id,code=200]:5|ms",
        b"web.[route=/a/:id,code=200]latency:5|ms",
    ],
)
def test_every_style_of_tags(line):
    assert parse_statsd(line) == ([sample("web.latency", "timer", 5, route="/a/:id", code="200")], [])


def test_a_bad_line_is_known_by_its_name():
    assert parse_statsd(b"hits,route=/a:-1|c\nlong:1|c|#k:" + b"v" * 20_000) == ([], ["hits", "long"])


@pytest.mark.parametrize(
    "line",
    b"a:1|c|@0 a:1|c|@2 a:1|c|@nan a:1|c|@1e-300 \xff a\xff:1|c a:-1|c a:nan|ms a:1e999|h a:1_0|c a:1:x|ms "
    b"a:1 a|c :1|c a:|c a:1|x a:x|g _sc|db|9".split(),
)
def test_a_bad_line_is_counted_and_harms_no_other(line):
    good = sample("ok", "counter", 1)
    samples, bad = parse_statsd(b"ok:1|c\n" + line + b"\nok:1|c\n")
    assert (samples, len(bad)) == ([good, good], 1)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(PIECES)))
def test_any_line_is_samples_or_one_bad_line(parts):
    samples, bad = parse_statsd(b"".join(parts))
    assert bool(samples) + len(bad) == bool(parts)


@pytest.fixture
def server():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(60)
        yield udp


def receive(server, count):
    samples = []
    while len(samples) < count:
        found, bad = parse_statsd(server.recv(65_535))
        assert bad == []
        samples += found
    return samples


def test_the_statsd_client(server, monkeypatch):
    from statsd import StatsClient

    monkeypatch.setattr("random.random", lambda: 0.0)
    client = StatsClient("127.0.0.1", server.getsockname()[1], prefix="web")
    client.incr("hits", 3, rate=0.25)
    with client.pipeline() as batch:
        batch.timing("latency", 12.5)
        batch.gauge("queue", 4)
        batch.set("users", "ann")
    client.close()
    assert receive(server, 4) == [
        sample("web.hits", "counter", 3, 0.25),
        sample("web.latency", "timer", 12.5),
        sample("web.queue", "gauge", 4),
        sample("web.users", "set", 0, member="ann"),
    ]


def test_the_datadog_client(server):
    from datadog.dogstatsd import DogStatsd

    client = DogStatsd(
        host="127.0.0.1",
        port=server.getsockname()[1],
        disable_telemetry=True,
        origin_detection_enabled=False,
        container_id="abc123",
    )
    client.constant_tags = []
    client.increment("hits", tags=["route:/a", "canary"])
    client.timing("latency", 7)
    client.histogram("size", 2.5)
    client.distribution("lag", -1)
    client.count_with_timestamp("late", 2, timestamp=1_700_000_000)
    client.event("Deploy", "two\nlines | here")
    client.service_check("db", 0, message="fine")
    client.close_socket()
    assert receive(server, 7) == [
        sample("hits", "counter", 1, route="/a", canary=""),
        sample("latency", "timer", 7),
        sample("size", "histogram", 2.5),
        sample("lag", "histogram", -1),
        sample("late", "counter", 2),
        sample("_e", "event", 0),
        sample("db", "service check", 0),
    ]
