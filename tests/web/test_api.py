import tallywire as tw

from ..outputs.support import HOSTILE
from .support import served

METRICS = [
    tw.Frequency("a/b", method="exact"),
    tw.Frequency("rough"),
    tw.Rank("ms", method="exact", by="route", max_labels=1, window=60, time="at"),
]


def exactly(number, **more):
    return {"value": number, "low": number, "high": number} | more


async def record(web):
    async with web.site() as site:
        site["a/b"].observe_many(["1"] * 5 + [1] * 2 + [("x", 1)])
        site["ms"].observe_many([1, 2, 3], label="/", at=0)
        site["ms"].observe(4, label="/", at=60)
    async with web.site() as site:
        site["ms"].observe(9, label="/other", at=60)


async def test_the_report_is_the_coordinators_own():
    async with served(*METRICS) as web:
        await record(web)
        assert (await web.client.get("/api/report")).json() == web.coordinator.report()
        narrowed = await web.client.get("/api/report?top=1&quantiles=0.25,1&last=1")
        assert narrowed.json() == web.coordinator.report(1, [0.25, 1], 1)


async def test_every_query_has_a_route():
    answers = {
        "count?metric=a/b": exactly(8),
        "frequency?metric=a/b&item=1": exactly(5),
        "frequency?metric=a/b&item_json=1": exactly(2),
        'frequency?metric=a/b&item_json=["x",1]': exactly(1),
        "top?metric=a/b&top=2": [exactly(5, item="1"), exactly(2, item=1)],
        "top?metric=rough": [],
        "heavy_hitters?metric=a/b&share=0.5": [exactly(5, item="1")],
        "rank?metric=ms&value=3": exactly(2),
        "quantile?metric=ms&share=0.5": exactly(3),
        "quantile?metric=ms&share=0.5&last=1&label=/": exactly(4),
        "quantile?metric=ms&share=0.5&overflow=true": exactly(9),
        "sum?metric=ms": exactly(19),
        "mean?metric=ms&age=1": exactly(2),
        "count?metric=ms&at=1970-01-01T00:00:30&where.route=/": exactly(3),
        "frequency?metric=a/b&item_hex=31": exactly(0),
        "labels?metric=ms": ["/"],
    }
    async with served(*METRICS) as web:
        await record(web)
        for path, answer in answers.items():
            response = await web.client.get(f"/api/{path}")
            assert response.json() == {"answer": answer, "dropped": 0, "disconnected": []}, path


async def test_a_bad_request_is_told_its_cause():
    mistakes = {
        "/api/count": (400, "metric is missing"),
        "/api/count?metric=nope": (404, "no metric 'nope'"),
        "/api/mode?metric=ms": (404, "no query 'mode'"),
        "/api/count?metric=ms&where.rout=x": (400, "no label 'rout'"),
        "/api/count?metric=ms&label=a&label=b": (400, "one value for each of route"),
        "/api/count?metric=ms&at=noon": (400, "must be a time"),
        "/api/count?metric=ms&age=1&last=1": (400, "only one of these"),
        "/api/count?metric=ms&site=a": (400, "does not keep its sites apart"),
        "/api/frequency?metric=rough&item_hex=x": (400, "hexadecimal"),
        "/api/count?metric=ms&metric=ms": (400, "more than once"),
        "/api/count?metric=ms&lable=x": (400, "no parameter 'lable'"),
        "/api/count?metric=ms&last=9": (400, "keeps 5 panes"),
        "/api/count?metric=ms&overflow=1": (400, "true or false"),
        "/api/count?metric=ms&overflow=true&label=x": (400, "not both"),
        "/api/count?metric=rough&label=x": (400, "no labels"),
        "/api/top?metric=ms": (400, "is a rank metric"),
        "/api/heavy_hitters?metric=rough&share=0.0001": (400, "lower eps"),
        "/api/quantile?metric=ms&share=99": (400, "from 0 to 1"),
        "/api/rank?metric=ms&value=nan": (400, "a number"),
        "/api/frequency?metric=rough&item_json=1.5": (400, "an item must be"),
        "/api/frequency?metric=rough&item_json=" + "[" * 5000: (400, "must be JSON"),
        "/api/report?top=-1": (400, "whole number"),
        "/api/report?top=" + "9" * 5000: (400, "whole number"),
        "/api/report?last=0": (400, "keeps 5 panes"),
        "/api/report?quantiles=p99": (400, "must be a number"),
        "/metrics?top=1001": (400, "at most 1,000"),
        "/metrics?quantiles=" + "0.5," * 102: (400, "at most 101"),
        "/page/data?since=x": (400, "must be a number"),
        "/page/..%2fapp.py": (404, "Not Found"),
    }
    async with served(*METRICS) as web:
        for path, (status, cause) in mistakes.items():
            response = await web.client.get(path)
            assert response.status_code == status, path
            assert cause in response.json()["error"], path


async def test_hostile_items_come_back_whole_in_plain_ascii():
    async with served(*METRICS) as web:
        async with web.site() as site:
            site["a/b"].observe_many(HOSTILE)
        response = await web.client.get("/api/top?metric=a/b")
    assert {row["item"] for row in response.json()["answer"]} == set(HOSTILE)
    assert response.text.isascii() and response.text.isprintable()


async def test_a_label_that_may_be_in_the_overflow_says_so():
    async with served(*METRICS) as web:
        await record(web)
        found = (await web.client.get("/api/quantile?metric=ms&share=0.5&label=/other")).json()
    assert found["answer"] == {"value": None, "low": None, "high": None, "wide": True}
    assert found["missing"] == 1


async def test_bytes_are_told_from_text_in_every_list():
    async with served(*METRICS) as web:
        async with web.site() as site:
            site["a/b"].observe_many(["a", "a", "a", b"a", b"a", ("a", b"a")])
        rows = [
            exactly(3, item="a"),
            exactly(2, item="a", bytes=True),
            exactly(1, item=["a", "a"], bytes=[False, True]),
        ]
        assert (await web.client.get("/api/top?metric=a/b")).json()["answer"] == rows
        assert (await web.client.get("/api/heavy_hitters?metric=a/b&share=0.1")).json()["answer"] == rows
        assert (await web.client.get("/api/report")).json()["metrics"]["a/b"]["top"] == rows


async def test_a_report_can_be_narrowed():
    async with served(*METRICS) as web:
        await record(web)
        found = (await web.client.get("/api/report?where.route=/&age=1")).json()
        assert found == web.coordinator.report(where={"route": "/"}, age=1)
    assert list(found["metrics"]) == ["ms"] and found["metrics"]["ms"]["count"] == exactly(3)
