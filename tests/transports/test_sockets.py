import socket
import stat

import pytest

import tallywire as tw
from tallywire.transports import Transport, register_transport
from tallywire.transports.memory import MemoryTransport
from tests.support import trio


def has_ipv6():
    try:
        with socket.socket(socket.AF_INET6) as sock:
            sock.bind(("::1", 0))
    except OSError:
        return False
    return True


async def counted_over(url):
    async with tw.serve(trio(), url, 1) as coordinator, tw.connect(coordinator.url) as site:
        site["c"].observe()
    return coordinator["c"].count().value


@pytest.mark.parametrize(
    "url",
    [
        "tcp://localhost:0",
        "tcp://:0",
        pytest.param("tcp://[::1]:0", marks=pytest.mark.skipif(not has_ipv6(), reason="no IPv6")),
    ],
)
async def test_loopback_has_many_spellings(url):
    assert await counted_over(url) == 1


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("127.0.0.1:7400", "must start with one of"),
        ("http://127.0.0.1:1", "must start with one of"),
        ("tcp://127.0.0.1", "needs a host and a port"),
        ("tcp://127.0.0.1:99999", "needs a host and a port"),
        ("tcp://secret@127.0.0.1:1", "^'tcp://…@127"),
        ("unix://", "needs a path"),
        ("unix:///" + "x" * 200, "107 bytes"),
        ("tls://127.0.0.1:0", "needs a certificate"),
    ],
)
async def test_an_unusable_url_is_explained(url, message):
    with pytest.raises(tw.ConfigError, match=message):
        await counted_over(url)


async def test_a_stale_socket_is_reused_and_nothing_is_left_behind(short_dir):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(short_dir / "s"))
    assert await counted_over(f"unix://{short_dir}/s") == 1
    assert not list(short_dir.iterdir())


async def test_a_live_socket_and_a_regular_file_are_refused_and_kept(short_dir):
    (short_dir / "file").write_text("precious")
    with pytest.raises(tw.LinkError, match="not a socket"):
        await counted_over(f"unix://{short_dir}/file")
    with socket.socket(socket.AF_UNIX) as live:
        live.bind(str(short_dir / "s"))
        live.listen()
        with pytest.raises(tw.LinkError, match="another program"):
            await counted_over(f"unix://{short_dir}/s")
    assert sorted(path.name for path in short_dir.iterdir()) == ["file", "s"]
    assert (short_dir / "file").read_text() == "precious"


@pytest.mark.parametrize(("suffix", "mode"), [("", 0o600), ("?mode=660", 0o660)])
async def test_a_unix_socket_is_private_by_default(short_dir, suffix, mode):
    async with tw.serve(trio(), f"unix://{short_dir}/s{suffix}", 1):
        assert stat.S_IMODE((short_dir / "s").stat().st_mode) == mode


async def test_a_transport_of_your_own():
    class Counting(Transport):
        inner, connections = MemoryTransport(), 0

        async def listen(self, url, tls):
            return await self.inner.listen(url, tls)

        async def connect(self, url, tls):
            self.connections += 1
            return await self.inner.connect(url, tls)

        async def is_local(self, url):
            return True

    register_transport("counting", transport := Counting())
    assert await counted_over("counting://a") == transport.connections == 1
    with pytest.raises(tw.ConfigError, match="already"):
        register_transport("tcp", transport)
