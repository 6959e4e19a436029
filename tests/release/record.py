"""Writes samples with the released code: `python -m tests.release.record COMMIT [names|wire|stored|simulations]`."""

import asyncio
import shutil
import subprocess
import sys
import tempfile
from contextlib import AsyncExitStack, aclosing, suppress
from pathlib import Path

import tallywire as tw

from . import released, simulations, stored, surface, workload
from .peer import Tap, before_goodbyes, decode, interview, is_hello, replay
from .workload import SITES

_LOOPBACK = "tcp://127.0.0.1:0"


def _serving(metrics, **options):
    return tw.serve(metrics, _LOOPBACK, 2, **options)


async def record_names(release, scratch):
    release.save("names.json", await surface.names())
    release.save("flags.json", surface.flags())
    documents = await surface.documents(release, scratch)
    release.save("documents.xz", {source: sorted(facts) for source, facts in documents.items()})


async def _make_trouble(north, south):
    """Two definitions of one name, a value that is no number, a feeder's own problem, and a late element."""
    north.track(tw.Count("disputed", method="exact")).observe()
    await north.flush()
    south.track(tw.Rank("disputed", method="exact")).observe(1.5)
    north.track(tw.Rank("troubled", method="exact")).observe("slow")
    north.reject("unknown", "there is no such metric", 3)
    south["exact count split"].observe(label="a", at=workload.turn_start(-10))
    for site in (north, south):
        await site.flush()


async def _sites_conversation(release):
    """Both sites report, lose their links in mid-stream, come back, and say goodbye."""
    async with _serving(workload.configured(release), seed=1) as coordinator, Tap(coordinator.url).listening() as tap:
        async with AsyncExitStack() as stack:
            sites = [await stack.enter_async_context(tw.connect(tap.url, it, seed=n)) for n, it in enumerate(SITES)]
            for site in sites:
                for metric in workload.declared(release):
                    site.track(metric)
            for turn in range(workload.TURNS):
                if turn == 2:
                    tap.cut()
                for site in sites:
                    workload.record(site, workload.rows_of(site.name, turn), workload.metrics_of(release))
                    if turn % 2:
                        await asyncio.sleep(1)  # so that some frames leave unforced, and ask for no answer
                    await site.flush()
            if release.wire >= 2:
                await _make_trouble(*sites)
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


async def _ask_what_format_2_added(remote):
    counts, items, values = (remote[f"mirror {kind} sliding"] for kind in ("count", "frequency", "rank"))
    pairs, panes, at = remote["pairs sliding"], remote["exact count split"], workload.turn_start(2)
    for view in (pairs.where(item="i2"), pairs.label(("a", "i1")), counts.site("north"), panes.pane(1)):
        await view.count()
    await panes.pane(at=at).label("b").count()
    await counts.label("c").count()
    await counts.rate()
    await pairs.where(route="c").labels()
    await items.site("south").top(2)
    await items.overflow().heavy_hitters(0.2)
    await values.last(1).sum()
    await values.where(route="a").mean()
    await remote["declared rank"].quantile(0.999)
    await remote["distinct sliding"].label("a").distinct()
    await remote.report(most_labels=2)
    await remote.report(1, (0.5,), metrics=["mirror rank sliding", "exact rank"], by_site=True, rates=True)
    await remote.report(1, metrics=["pairs sliding"], label=("a", "i1"))
    for narrowing in ({"label": "a"}, {"where": {"item": "i2"}}, {"site": "north"}, {"age": 1}, {"at": at}):
        await remote.report(1, (0.9,), most_labels=1, **narrowing)
    await remote.sites()
    await remote.traffic()
    for names in ((), ("exact count", "declared rank")):
        async with aclosing(remote.updates(*names)) as updates:
            await anext(updates)
    await remote.reset("mirror count sliding")
    await counts.count()
    await remote.remove("mirror rank sliding")
    await remote.forget("north")
    await remote.sites()
    for mistake in (values.count, lambda: remote.reset("nothing"), lambda: remote.forget("nobody")):
        with suppress(tw.InvalidValue, tw.UnknownMetric):
            await mistake()


async def _queries(release, conversation):
    """Return a query client's hello and its requests, from all its connections."""
    async with _serving(workload.configured(release), seed=1) as coordinator, Tap(coordinator.url).listening() as tap:
        await replay(coordinator.url, conversation)
        async with tw.AsyncRemote(tap.url) as remote:
            await _ask_everything(remote)
            if release.wire >= 2:
                await _ask_what_format_2_added(remote)
    hello, *rest = (payload for _, payload in tap.heard)
    requests = [payload for payload in rest if not is_hello(payload)]
    following = [payload for payload in requests if decode(payload)[1] == "wait for metrics"]
    return hello, following[:1] + [payload for payload in requests if payload not in following]


async def record_wire(release, _):
    """The replies come from a replay, so that they follow from the recorded order of frames alone."""
    conversation = await _sites_conversation(release)
    hello, requests = await _queries(release, conversation)
    async with _serving(workload.configured(release), seed=1) as coordinator:
        welcome, _ = await interview(coordinator.url, hello, [])
        sample = {"conversation": conversation, "told": await replay(coordinator.url, conversation)}
        sample["answers"] = workload.answers_of(coordinator, workload.metrics_of(release))
        _, replies = await interview(coordinator.url, hello, requests)
    if release.wire >= 2:
        async with _serving(workload.configured(release), seed=1) as coordinator:
            await replay(coordinator.url, before_goodbyes(conversation))
            sample["before goodbyes"] = workload.answers_of(coordinator, workload.metrics_of(release))
    exchanges = list(zip(requests, replies, strict=True))
    release.save("wire.xz", sample | {"hello": hello, "metrics": welcome["metrics"], "exchanges": exchanges})


async def record_stored(release, scratch):
    """North is a site with a state of its own, which ends up a turn ahead of the coordinator. South has none."""
    metrics = workload.metrics_of(release)
    state, copy = scratch / "coordinator", scratch / "copy"
    for turn in range(2):  # the second start takes a snapshot, and what follows stays in the journal
        async with _serving(metrics, state=state) as coordinator:
            assert (await stored.run_site(scratch, coordinator.url, turn + 1)).returncode == 0
            async with tw.connect(coordinator.url, "south") as south:
                workload.record(south, workload.rows_of("south", turn), metrics)
                await south.flush()
                shutil.copytree(state, copy, dirs_exist_ok=True)  # as a crash would leave it
    assert "kept in" in (await stored.run_site(scratch, coordinator.url, 3, timeout=1)).stderr
    stored.move_cursor(scratch / "site", scratch / "rows.csv", stored.RECORDED_PATH)
    assert stored.stored_records(copy) and stored.stored_records(scratch / "site")
    sample = {"coordinator": (copy / "state.db").read_bytes(), "site": (scratch / "site/state.db").read_bytes()}
    async with _serving(metrics, state=copy) as coordinator:
        sample |= {"answers": workload.answers_of(coordinator, metrics), "traffic": coordinator.traffic}
        release.save("stored.xz", sample | {"sites": coordinator.sites})


async def record_simulations(release, _):
    sample = {}
    for metric in simulations.metrics_of(release):
        simulation, _ = simulations.simulate(release, metric)
        sample[metric.name] = simulations.outcome(release, simulation, metric)
    release.save("simulations.json", sample)


_RECORDERS = {"names": record_names, "wire": record_wire, "stored": record_stored, "simulations": record_simulations}


def main(commit=None, *parts):
    if commit not in released.BY_COMMIT or not set(parts) <= _RECORDERS.keys():
        sys.exit(f"give one of {', '.join(released.BY_COMMIT)}, and then any of {', '.join(_RECORDERS)}")
    release = released.BY_COMMIT[commit]
    with tempfile.TemporaryDirectory() as directory:
        if Path(tw.__file__).is_relative_to(released.ROOT):  # today's code: start again on the released one
            if not release.extract(directory):
                sys.exit(f"this checkout lacks the commit {commit}")
            command = [sys.executable, "-m", "tests.release.record", commit, *parts]
            sys.exit(subprocess.run(command, **released.process_options(directory)).returncode)
        for part in parts or _RECORDERS:
            asyncio.run(_RECORDERS[part](release, Path(directory)))


if __name__ == "__main__":
    main(*sys.argv[1:])
