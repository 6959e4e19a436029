"""What every transport must do, on both event loops."""

import asyncio
from contextlib import asynccontextmanager

import anyio
import numpy as np
import pytest
import trustme

import tallywire as tw
from tallywire.errors import PeerError
from tallywire.transports import transport_for
from tallywire.transports.channel import Channel, open_channel
from tallywire.transports.codec import decode, encode
from tests.support import METHODS, holds, trio

pytestmark = pytest.mark.both_loops


@pytest.fixture(params=["memory", "tcp", "unix", "tls"])
def endpoint(request, short_dir):
    """A URL, and the TLS settings of the two ends."""
    if request.param != "tls":
        urls = {"memory": f"memory://{short_dir.name}", "tcp": "tcp://127.0.0.1:0", "unix": f"unix://{short_dir}/s"}
        return urls[request.param], None, None
    authority = trustme.CA()
    authority.cert_pem.write_to_path(short_dir / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(short_dir / "own.pem")
    return "tls://127.0.0.1:0", tw.TLS(short_dir / "own.pem"), tw.TLS(ca=short_dir / "ca.pem")


@asynccontextmanager
async def linked(url, server_tls, client_tls):
    listener = await transport_for(url).listen(url, server_tls)

    async def accept():
        return Channel(await listener.handshake(await listener.accept()), 2**24)

    near, far = await asyncio.gather(open_channel(listener.url, client_tls, 2**24), accept())
    try:
        yield near, far
    finally:
        await near.close()
        await far.close()
        await listener.aclose()


async def test_the_loop_is_the_one_asked_for(request):
    assert type(asyncio.get_running_loop()).__module__.partition(".")[0] in request.node.name


async def test_frames_arrive_whole_and_in_order_both_ways_at_once(endpoint):
    values = [(number, b"x" * size) for number, size in enumerate([0, 1, 70_000, 3_000_000, 5] * 2)]

    async def send(channel):
        for value in values:
            await channel.send(encode(value))

    async def receive(channel):
        return [decode(await channel.receive()) for _ in values]

    async with linked(*endpoint) as (near, far):
        assert await asyncio.gather(receive(far), receive(near), send(near), send(far)) == [values, values, None, None]


@pytest.mark.parametrize(("tail", "message"), [(b"", "closed$"), (encode("cut")[:-1], "in the middle of a frame")])
async def test_what_was_sent_before_closing_arrives_and_a_cut_frame_is_told_apart(endpoint, tail, message):
    async with linked(*endpoint) as (near, far):
        await far.send(encode("last") + tail)
        await far.close()
        assert decode(await near.receive()) == "last"
        with pytest.raises(tw.LinkError, match=message):
            await near.receive()


async def test_a_reader_that_never_reads_holds_the_sender_back(endpoint):
    async with linked(*endpoint) as (near, _):
        sent = 0
        with anyio.move_on_after(0.2):
            while sent < 40:
                await near.send(bytes(2**20))
                sent += 1
        assert sent < 20


async def test_an_oversized_frame_is_refused_from_its_length_alone(endpoint):
    async with linked(*endpoint) as (near, far):
        await near.send(b"\xc6\xff\xff\xff\xff")
        with pytest.raises(PeerError, match="4,294,967,295 bytes is over the limit"):
            await far.receive()


async def test_an_address_is_exclusive_and_free_again_after_closing(endpoint):
    url, server_tls, client_tls = endpoint
    async with tw.serve(trio(), url, 1, tls=server_tls) as first:
        with pytest.raises(tw.LinkError, match="cannot listen on"):
            async with tw.serve(trio(), first.url, 1, tls=server_tls):
                pass
    with pytest.raises(tw.LinkError, match="cannot reach the coordinator at"):
        async with tw.connect(first.url, tls=client_tls, timeout=0.1):
            pass
    async with tw.serve(trio(), first.url, 1, tls=server_tls) as second:
        assert second.url == first.url


async def test_items_keep_their_types(endpoint):
    url, server_tls, client_tls = endpoint
    async with tw.serve(trio("exact"), url, 1, tls=server_tls) as coordinator:
        async with tw.connect(coordinator.url, "a", tls=client_tls) as site:
            for item in (1, "1", b"1", ("a", 1), np.int64(1), ("a", np.int8(1)), "é" * 8192, 2**64 - 1):
                site["f"].observe(item)
        async with tw.AsyncRemote(coordinator.url, tls=client_tls) as remote:
            found = {item: estimate.value for item, estimate in await remote["f"].top(10)}
    assert found == {1: 2, "1": 1, b"1": 1, ("a", 1): 2, "é" * 8192: 1, 2**64 - 1: 1}


@pytest.mark.parametrize("method", METHODS)
async def test_every_method_keeps_its_guarantee(endpoint, method):
    url, server_tls, client_tls = endpoint
    data = np.random.default_rng(1).zipf(1.4, 45_000) % 1000

    async def record(number):
        async with tw.connect(coordinator.url, f"s{number}", tls=client_tls, seed=number) as site:
            for part in np.array_split(data[number::3], 10):
                for name in "cfr":
                    site[name].observe_many(part)
                await site.drain()

    async with tw.serve(trio(method, eps=0.1, delta=0.001), url, 3, tls=server_tls, seed=1) as coordinator:
        await asyncio.gather(*map(record, range(3)))
    answers = [(coordinator[name].count(), len(data)) for name in "cfr"]
    answers += [(coordinator["f"].frequency(1), (data == 1).sum()), (coordinator["r"].rank(4), (data < 4).sum())]
    assert all(holds(estimate, truth) and abs(estimate.value - truth) <= 4500 for estimate, truth in answers)
    assert set(coordinator.sites.values()) == {"left"}
