"""Rules, their verdicts, and following a coordinator."""

import asyncio
from contextlib import aclosing

import pytest

import tallywire as tw
from tallywire import limits
from tallywire.client.judging import RuleMonitor, _largest
from tallywire.client.rules import parse_rule
from tallywire.core.answers.view import View
from tests.support import Clocked, Relay, eventually, free_url, joined, port_of, serving


def states(alerts):
    return [alert.state for alert in alerts]


@pytest.fixture(scope="module")
def service():
    sim = Clocked(
        tw.Rank("app.latency", over="5m", by=("route", "status"), unit="s"),
        tw.Rank("ms", method="exact", unit="ms"),
        tw.Rank("size", method="exact"),
        tw.Rank("rough"),
        tw.Frequency("status", method="exact"),
        tw.Distinct("users"),
    )
    site = sim.sites[0]
    site["app.latency"].observe_many([0.1] * 995 + [2.0] * 5, label=("/a, b", 200))
    site["app.latency"].observe_many([0.1] * 100, label=("/c", 500))
    site["ms"].observe(250)
    site["size"].observe(2048)
    site["status"].observe_many([200] * 90 + [500] * 4 + ["500"] * 6)
    site["users"].observe_many(range(50))
    sim.now += 10
    return sim


@pytest.mark.parametrize(
    ("rule", "verdict"),
    [
        ("app.latency.p99 > 0.3", False),
        ("app.latency.p99.9>300ms", True),
        ("app.latency.p999 >= 1 s", True),
        ("app.latency.quantile(0.999) < 1", False),
        ("app.latency.max > 1", True),
        ("app.latency.p50 > 0.1", None),
        ("app.latency{status=500}.max > 1", False),
        ('app.latency.p100{ route="/a, b", status=200 } > 1', True),
        ("app.latency{status=404}.p50 < 1", False),
        ("app.latency{status=404}.count < 1", True),
        ("app.latency{@site=site-0, @last=1}.count > 1k", True),
        ("app.latency{status=500}.rate > 9/s", True),
        ("app.latency{status=500}.rate > 700/min", False),
        ("app.latency{status=500}.rate > 30k/hour", True),
        ("app.latency{status=500}.rate > 0.011/ms", False),
        ("app.latency.mean > 105ms", True),
        ("app.latency.sum > 3min", False),
        ("ms.median >= 0.25s", True),
        ("ms.median > 0.25s", False),
        ("size.min >= 2KiB", True),
        ("size.rank(5000) >= 1", True),
        ("status.share(500) >= 10%", True),
        ("status.share('500') >= 0.07", False),
        ("status.frequency(200) <= 90", True),
        ("'users'.distinct > 49", True),
        ('app.latency{status=~"5.."}.count / app.latency.count > 9%', True),
        (r'app.latency{status=~"5\\d\d"}.count/app.latency.count > 0.092', False),
        ("app.latency{status!=500, route!~`/c`}.count > 990", True),
        ('app.latency{route=~"/a.*|/c", route!=/c}.count > 1050', False),
        ("app.latency.count / app.latency{status=404}.count > 1", False),
        ("app.latency.max / app.latency.p50 > 19", True),
        ("app.latency.max / ms.max > 7.5", True),
        ("app.latency.max / ms.max > 8.5", False),
        ("status.top >= 90", True),
        ("status.top > 91%", False),
        ("status.top / status.count >= 90%", True),
    ],
)
def test_a_rule_is_surely_true_surely_false_or_unsure(service, rule, verdict):
    alerts = tw.Alerts(rule)
    assert states(alerts.check(service)) == (["firing"] if verdict else [])
    assert alerts.verdicts == {rule: verdict}


def test_percentiles_are_read_as_people_write_them():
    names = {"p5": 0.05, "p50": 0.5, "p99": 0.99, "p99.9": 0.999, "p999": 0.999, "p9999": 0.9999, "p100": 1}
    assert {name: parse_rule(f"x.{name} > 1").measures[0].arguments[0] for name in names} == names


@pytest.mark.parametrize(
    ("rule", "mistake"),
    [
        ("ms.p99", "needs >, >=, < or <="),
        ("ms.p99 = 3", "not ="),
        ("ms.p99 => 3", "not =>"),
        ("ms.p99 >", "threshold must be a number"),
        ("ms.p99 > slow", "not 'slow'"),
        ("ms.p99 > 1,5", "not '1,5'"),
        ("ms.p99 > 1,5s", "not '1,5s'"),
        ("ms.p99 > 1h30", "not '1h30'"),
        ("ms.p99 > 1e999", "threshold must be a number"),
        ("ms > 3", "not one METRIC.MEASURE"),
        ("1 < ms.p99 < 3", "not one METRIC.MEASURE"),
        ("ms.p250 > 3", "no percentile"),
        ("ms.average > 3", "no measure 'average'"),
        ("ms.quantile(99) > 3", "share from 0 to 1"),
        ("ms.count(1) > 3", "takes no argument"),
        ("ms.count > 3ms", "count cannot be in 'ms'"),
        ("ms.p99 > 3kB", "is in ms, to which kB"),
        ("ms.p99 > 3 parsecs", "'parsecs' is not the unit"),
        ("ms.distinct > 3", "is a rank metric"),
        ("rough.mean > 3", "use mirror or exact"),
        ("status.share > 3%", "needs an argument"),
        ("status.share(a) > 5", "0.05 or 5%"),
        ("app.latency{rout=/a}.p99 > 3", "no label 'rout'"),
        ("app.latency{route}.p99 > 3", "NAME=VALUE"),
        ("app.latency{route==/a}.p99 > 3", "NAME=VALUE"),
        ("app.latency{route=~'(a+)+'}.p99 > 3", "repeated without limit"),
        ("app.latency{@site=~a}.p99 > 3", "take only ="),
        ("ms.p99 > 3 for", "`for` takes a duration"),
        ("ms.p99 > 3 for ever", "not 'ever'"),
        ("ms.p99 / ms.p50 > 3ms", "a ratio cannot be in 'ms'"),
        ("ms.p99 / ms.p50 / ms.p1 > 3", "only once"),
        ("ms.p99 / 2 > 3", "not one METRIC.MEASURE"),
        ("app.latency{status=500}.count / app.latency.count > 2", "0.05 or 5%"),
        ("status.top(3) > 2", "takes no argument"),
        ("app.latency{route=a,route=b}.p99 > 3", "twice"),
    ],
)
def test_a_bad_rule_names_the_mistake(service, rule, mistake):
    with pytest.raises(tw.ConfigError) as raised:
        tw.Alerts(["ms.p50 > 1", rule]).check(service)
    assert rule in str(raised.value) and mistake in str(raised.value)


def test_a_value_that_hovers_at_the_threshold_does_not_flap(monkeypatch):
    monkeypatch.setattr(limits, "ALERT_UNSURE_SECONDS", 0)
    sim = Clocked(tw.Rank("x", over=1, panes=1))
    alerts = tw.Alerts("x.p50 > 1")
    told = []
    for value in (0.5, 0.999, 1.001, 0.999, 1.5, 1.001, 0.999, 1.001, 1.5, 0.999, 0.5):
        sim.now += 1
        sim.sites[0]["x"].observe(value)
        told += [(alert.state, value) for alert in alerts.check(sim)]
    assert told == [("unsure", 0.999), ("firing", 1.5), ("unsure", 1.001), ("clear", 0.5)]


@pytest.mark.parametrize(
    ("matcher", "advice"),
    [
        ("status=5xx", """there is no status '5xx'; for all of those, write status=~"5..\""""),
        ("status=~5xx", """no status matches '5xx'; for all of those, write status=~"5..\""""),
        ("route=/d", "there is no route '/d'; the nearest known one is '/c', of /a, b, /c"),
        ("route!=/d", "there is no route '/d'"),
        ("route=/c*", "a pattern needs =~"),
        ("service=shop", "there is no service 'shop'; there is none yet"),
    ],
)
def test_a_rule_says_once_that_it_knows_no_such_label_and_what_would_work(service, matcher, advice):
    alerts = tw.Alerts(f"app.latency{{{matcher}}}.count > 10k")
    (note,) = alerts.check(service)
    assert note.state == "waiting" and advice in note.message
    assert alerts.check(service) == [] and list(alerts.verdicts.values()) == [False]


def test_a_label_is_judged_only_once_there_are_elements():
    sim, alerts = Clocked(tw.Count("c", over="5m", by="route")), tw.Alerts("c{route=/serch}.count > 0")
    assert alerts.check(sim) == []
    sim.sites[0]["c"].observe(label="/search")
    assert states(alerts.check(sim)) == ["waiting"]
    sim.sites[0]["c"].observe(label="/serch")
    assert states(alerts.check(sim)) == ["firing"]


def test_a_ratio_and_the_largest_item_are_put_into_words(service):
    ratio, top = tw.Alerts(["app.latency{status=500}.count / app.latency.count > 2%", "status.top > 50%"]).check(
        service
    )
    assert ratio.estimate.low <= 100 / 1100 <= ratio.estimate.high and ": 9.091%, from 9." in ratio.message
    assert (top.estimate, top.message) == ((0.9, 0.9, 0.9), "status.top > 50%: 200 has 90%")


def test_the_largest_item_is_not_ruled_out_while_the_error_could_hide_it():
    sim = Clocked(tw.Frequency("clients", over="5m"))
    sim.sites[0]["clients"].observe_many([*range(100_000), *["flood"] * 500])
    alerts = tw.Alerts(["clients.top > 400", "clients.top > 2%"])
    assert alerts.check(sim) == [] and list(alerts.verdicts.values()) == [None, False]


def test_an_item_that_only_seems_smaller_than_the_largest_is_allowed_for():
    items = tw.Items([("seems largest", tw.Estimate(100, 90, 110))])
    items.unlisted = 130
    assert _largest(items).estimate == (100, 90, 130)


def test_a_report_between_the_two_queries_of_a_ratio_does_not_make_it_fire(monkeypatch):
    sim = Clocked(tw.Count("failed", method="exact"), tw.Count("all", method="exact"))
    sim.sites[0]["failed"].observe(weight=50), sim.sites[0]["all"].observe(weight=100)
    ask = View.ask

    def ask_and_record(view, *question):
        answer = ask(view, *question)
        sim.sites[0]["failed"].observe(weight=50), sim.sites[0]["all"].observe(weight=100)
        return answer

    monkeypatch.setattr(View, "ask", ask_and_record)
    assert tw.Alerts(["failed.count / all.count > 55%", "failed.count / all.count < 45%"]).check(sim) == []


async def test_a_duration_begins_again_after_the_rule_could_not_be_judged():
    sim, monitor = Clocked(tw.Gauge("queue")), RuleMonitor("queue.sum > 10 for 30s")
    sim.sites[0]["queue"].set(20)
    assert await monitor.judge(sim.__getitem__, 0) == []
    monitor.pause()
    assert [states(await monitor.judge(sim.__getitem__, now)) for now in (40, 70)] == [[], ["firing"]]


def test_a_rule_fires_only_once_it_has_been_true_for_its_duration():
    sim, alerts = Clocked(tw.Gauge("queue")), tw.Alerts("queue.sum > 10 for 30s")
    told = []
    for second, length in enumerate([20] * 29 + [5] + [20] * 40 + [5]):
        sim.sites[0]["queue"].set(length)
        told += [(alert.state, second) for alert in alerts.check(sim)]
        sim.now += 1
    assert told == [("firing", 60), ("clear", 70)]


@pytest.mark.parametrize("batch", [1, 200])
@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("r{@last=1}.p90 > 1", ["firing", "clear"]),
        ("r{@last=1, status=500}.count > {many}", ["firing", "clear"]),
        ("r{@last=2, status=500}.count > {many}", ["firing", "clear"]),
        ("r{@last=1, status=500}.rate > 0.05", ["firing", "clear"]),
        ("r{@last=1, status=500}.count / r{@last=1}.count > 10%", ["firing", "clear"]),
        ("r{@last=1}.count < 1", []),
        ("r{@last=1}.rate < 0.5", []),
        ("r{@last=1}.p50 > 1", []),
    ],
)
def test_a_pane_that_has_just_opened_changes_nothing(batch, rule, expected):
    """A request comes each second. For ten minutes every third fails slowly, at times the first of its pane."""
    sim = Clocked(tw.Rank("r", over="5m", by="status"))
    alerts, told = tw.Alerts(rule.replace("{many}", str(15 * batch))), []
    for second in range(900):
        fails = 120 <= second < 720 and (second + second // 60) % 3 == 0
        sim.now += 0.5
        sim.sites[0]["r"].observe_many([5.5 if fails else 0.02] * batch, label=500 if fails else 200)
        for step in (0.5, 0):
            told += [alert.state for alert in alerts.check(sim) if alert.state != "unsure"]
            sim.now += step
    assert told == expected


async def test_after_a_restart_it_waits_for_the_sites_that_were_there():
    url, told = free_url(), []

    async def follow():
        async for alert in tw.Alerts("x.p99 > 1", url):
            told.append(alert.state)

    async with (
        Relay(url) as relay,
        tw.connect(url, "quick", wait=False) as quick,
        tw.connect(relay.url, "slow", wait=False) as slow,
    ):
        async with tw.serve(url=url):
            for site, seconds in ((quick, 0.1), (slow, 5)):
                site.track(tw.Rank("x", over="1d")).observe_many([seconds] * 100)
                await site.flush()
            following = asyncio.create_task(follow())
            await eventually(lambda: told == ["firing"])
            port, relay.port = relay.port, port_of(free_url())  # so the slow site cannot come back yet
        await eventually(lambda: "lost" in told)
        server = asyncio.create_task(serve_until(url, stop := asyncio.Event()))
        await eventually(lambda: "connected" in told and quick.connected)
        await asyncio.sleep(3 * limits.ALERT_SETTLE_SECONDS)
        relay.port = port
        await slow.flush()
        assert told == ["firing", "lost", "connected"]
        slow["x"].observe(0.1, weight=10**6)
        await eventually(lambda: told[3:] == ["clear"])
    following.cancel()
    stop.set()
    await asyncio.wait([following, server])


async def serve_until(url, stop):
    async with tw.serve(url=url):
        await stop.wait()


def test_a_site_that_never_comes_back_is_not_waited_for_for_ever(monkeypatch):
    url, alerts = free_url(), tw.Alerts("x.count > 0")
    with serving([tw.Count("x")], url) as coordinator, joined(coordinator) as client:
        client["x"].observe()
        client.flush()
        with tw.Remote(url) as remote:
            assert states(alerts.check(remote)) == ["firing"]
    with serving([tw.Count("x")], url), tw.Remote(url) as remote:
        assert alerts.check(remote) == [] and alerts.verdicts == {"x.count > 0": None}
        monkeypatch.setattr(limits, "ALERT_RETURN_SECONDS", 0)
        assert states(alerts.check(remote)) == ["clear"]


async def test_a_coordinator_that_has_stopped_answering_is_lost(monkeypatch):
    monkeypatch.setattr(limits, "ALERT_PROBE_SECONDS", 0.05)
    monkeypatch.setattr(limits, "ALERT_LOST_SECONDS", 1)
    async with tw.serve([tw.Count("x")], "tcp://127.0.0.1:0") as coordinator, Relay(coordinator.url) as relay:
        async with aclosing(aiter(tw.Alerts("x.count < 1", relay.url))) as following:
            assert (await anext(following)).state == "firing"
            relay.swallow_answers = True
            assert (await asyncio.wait_for(anext(following), 60)).state == "lost"
        relay.cut()


async def test_it_waits_for_a_coordinator_and_a_metric_and_outlives_both():
    url = free_url()

    async def then():
        return await asyncio.wait_for(anext(following), 60)

    async with aclosing(aiter(tw.Alerts("x.p50 > 1", url))) as following:
        assert (await then()).state == "lost"
        async with tw.serve(url=url) as coordinator:
            assert states([await then(), waiting := await then()]) == ["connected", "waiting"]
            assert "no metric 'x'" in waiting.message
            async with tw.connect(url) as site:
                site.track(tw.Rank("x", method="exact")).observe(5)
                firing = await then()
                assert (firing.state, firing.rule, firing.estimate) == ("firing", "x.p50 > 1", (5, 5, 5))
            await coordinator.remove("x")
            assert (await then()).state == "waiting"
        assert (await then()).state == "lost"
        async with tw.serve([tw.Rank("x")], url):
            assert states([await then(), await then()]) == ["connected", "clear"]


async def test_a_rate_is_judged_again_with_time_alone():
    async with tw.serve([tw.Count("x", method="exact")], "tcp://127.0.0.1:0") as coordinator:
        async with tw.connect(coordinator.url) as site:
            site["x"].observe(weight=15)
        alert = await asyncio.to_thread(lambda: next(iter(tw.Alerts("x.rate < 10", coordinator.url))))
    assert alert.state == "firing" and alert.estimate.high < 10


async def test_a_wrong_token_is_not_waited_out():
    async with tw.serve(url="tcp://127.0.0.1:0", token="right") as coordinator:
        with pytest.raises(tw.Refused, match="token"):
            await anext(aiter(tw.Alerts("x.count > 1", coordinator.url, token="wrong")))
