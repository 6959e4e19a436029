"""Writes the samples with the released code: `python -m tests.release.record [names | wire | stored | simulations]`."""

import asyncio
import shutil
import subprocess
import sys
import tempfile
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import tallywire as tw

from . import released, simulations, stored, surface, workload
from .peer import Peer, Tap, replay
from .workload import METRICS, SITES

_LOOPBACK = "tcp://127.0.0.1:0"


async def record_names(scratch):
    released.save("names.json", await surface.names())
    released.save("flags.json", surface.flags())
    documents = await surface.documents(scratch)
    released.save("documents.xz", {source: sorted(facts) for source, facts in documents.items()})


async def _sites_conversation():
    """Both sites report, lose their links in mid-stream, come back, and say goodbye."""
    async with tw.serve(METRICS, _LOOPBACK, 2, seed=1) as coordinator, Tap(coordinator.url).listening() as tap:
        async with AsyncExitStack() as stack:
            sites = [await stack.enter_async_context(tw.connect(tap.url, it, seed=n)) for n, it in enumerate(SITES)]
            for turn in range(workload.TURNS):
                if turn == 2:
                    tap.cut()
                for site in sites:
                    workload.record(site, workload.rows_of(site.name, turn))
                    await site.flush()
        return tap.heard


async def _ask_everything(remote):
    counts, items, values = (remote[f"exact {kind} split"] for kind in ("count", "frequency", "rank"))
    for name in ("dithered count", "dithered frequency", "dithered rank", "sampling rank split"):
        await remote[name].count()
    for view in (counts, counts.last(1), counts.label("a"), counts.label("b").last(1), counts.overflow()):
        await view.count()
    await counts.labels()
    for item in ("i1", "unseen", 7, b"i1", ("i1", 2)):
        await items.frequency(item)
    await items.top(3)
    await items.label("a").heavy_hitters(0.1)
    await values.rank(20.25)
    await values.last(1).quantile(0.9)
    await values.label("unseen").quantile(0.5)
    await remote.report(2, (0.5, 0.99))
    await remote.report(0, (), last=1)
    for mistake in (lambda: counts.quantile(0.5), lambda: values.top(), lambda: remote.report(last=0)):
        with suppress(tw.InvalidValue):
            await mistake()


async def record_wire(_):
    """The replies come from a replay, so that they follow from the recorded order of frames alone."""
    conversation = await _sites_conversation()
    async with tw.serve(METRICS, _LOOPBACK, 2, seed=1) as coordinator, Tap(coordinator.url).listening() as tap:
        told = await replay(coordinator.url, conversation)
        async with tw.AsyncRemote(tap.url) as remote:
            await _ask_everything(remote)
        hello, *requests = (payload for _, payload in tap.heard)
        peer = await Peer.open(coordinator.url)
        welcome = await peer.greet(hello)
        exchanges = [(request, await peer.ask(request)) for request in requests]
        await peer.close()
        sample = {"conversation": conversation, "told": told, "answers": workload.answers_of(coordinator)}
        released.save("wire.xz", sample | {"hello": hello, "metrics": welcome["metrics"], "exchanges": exchanges})


async def record_stored(scratch):
    """North is a site with a state of its own, which ends up a turn ahead of the coordinator. South has none."""
    state, copy = scratch / "coordinator", scratch / "copy"
    for turn in range(2):  # the second start takes a snapshot, and what follows stays in the journal
        async with tw.serve(METRICS, _LOOPBACK, 2, state=state) as coordinator:
            assert (await stored.run_site(scratch, coordinator.url, turn + 1)).returncode == 0
            async with tw.connect(coordinator.url, "south") as south:
                workload.record(south, workload.rows_of("south", turn))
                await south.flush()
                shutil.copytree(state, copy, dirs_exist_ok=True)  # as a crash would leave it
    assert "kept in" in (await stored.run_site(scratch, coordinator.url, 3, timeout=1)).stderr
    stored.move_cursor(scratch / "site", scratch / "rows.csv", stored.RECORDED_PATH)
    assert stored.stored_records(copy) and stored.stored_records(scratch / "site")
    sample = {"coordinator": (copy / "state.db").read_bytes(), "site": (scratch / "site/state.db").read_bytes()}
    async with tw.serve(METRICS, _LOOPBACK, 2, state=copy) as coordinator:
        sample |= {"answers": workload.answers_of(coordinator), "traffic": coordinator.traffic}
        released.save("stored.xz", sample | {"sites": coordinator.sites})


async def record_simulations(_):
    sample = {}
    for metric in METRICS:
        simulation, _ = simulations.simulate(metric)
        sample[metric.name] = {"traffic": simulation.traffic, "answers": workload.answers_of(simulation, [metric])}
    released.save("simulations.json", sample)


_RECORDERS = {"names": record_names, "wire": record_wire, "stored": record_stored, "simulations": record_simulations}


def main(parts):
    with tempfile.TemporaryDirectory() as directory:
        if Path(tw.__file__).is_relative_to(released.ROOT):  # today's code: start again on the released one
            if not released.extract(directory):
                sys.exit(f"this checkout lacks the commit {released.COMMIT}")
            command = [sys.executable, "-m", "tests.release.record", *parts]
            sys.exit(subprocess.run(command, **released.process_options(directory)).returncode)
        for part in parts or _RECORDERS:
            asyncio.run(_RECORDERS[part](Path(directory)))


if __name__ == "__main__":
    main(sys.argv[1:])
