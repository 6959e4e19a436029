"""Rules, their verdicts, and following a coordinator."""

import asyncio
from contextlib import aclosing

import pytest

import tallywire as tw
from tallywire import limits
from tallywire.client.alerts import parse_rule
from tests.support import Clocked, free_url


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
    ],
)
def test_a_rule_is_surely_true_surely_false_or_unsure(service, rule, verdict):
    alerts = tw.Alerts(rule)
    assert states(alerts.check(service)) == (["firing"] if verdict else [])
    assert alerts.verdicts == {rule: verdict}


def test_percentiles_are_read_as_people_write_them():
    names = {"p5": 0.05, "p50": 0.5, "p99": 0.99, "p99.9": 0.999, "p999": 0.999, "p9999": 0.9999, "p100": 1}
    assert {name: parse_rule(f"x.{name} > 1").arguments[0] for name in names} == names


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
        ("app.latency{route!=/a}.p99 > 3", "NAME=VALUE"),
        ("app.latency{route=~/a}.p99 > 3", "NAME=VALUE"),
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
