"""The four matchers, and the patterns that two of them take."""

import itertools
import re
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tallywire as tw
from tallywire import limits
from tallywire.core import patterns
from tallywire.core.matchers import read_one
from tests.web.support import served
from tests.world import World

_REPEATS = ["", "", "?", "{2}", "{0,2}", "{,1}", "??"]
_ATOMS = st.tuples(
    st.sampled_from(["a", "b", "A", ".", r"\.", r"\d", r"\W", "[ab]", "[^a]", "[]a]", "[0-9b]", "{x}"]),
    st.sampled_from([*_REPEATS, "*", "+", "{2,}", "*?"]),
).map("".join)
_PATTERNS = st.recursive(
    _ATOMS | st.sampled_from("^$"),
    lambda inner: st.one_of(
        st.lists(inner, max_size=4).map("".join),
        st.lists(inner, min_size=2, max_size=3).map("|".join),
        st.builds("{}{}){}".format, st.sampled_from(["(", "(?:"]), inner, st.sampled_from(_REPEATS)),
    ),
    max_leaves=8,
)
_TEXTS = ["".join(text) for size in range(5) for text in itertools.product("ab1.", repeat=size)] + ["A", "]", "{x}"]


@settings(max_examples=150, deadline=None)
@given(st.sampled_from(["", "(?i)"]), _PATTERNS)
def test_a_pattern_matches_what_pythons_own_does(flag, pattern):
    theirs = re.compile(flag + pattern, re.DOTALL)
    assert [text for text in _TEXTS if patterns.matches(flag + pattern, text) != bool(theirs.fullmatch(text))] == []


@settings(max_examples=300, deadline=None)
@given(st.text(r"a()[]{}\|*+?^$.,-1:<=!P", max_size=10))
def test_any_text_is_a_pattern_as_python_reads_it_or_is_refused(pattern):
    try:
        found = [patterns.matches(pattern, text) for text in ("", "a", "aa", "{", "1")]
    except tw.InvalidValue:
        return
    with warnings.catch_warnings(action="ignore"):
        assert found == [bool(re.fullmatch(pattern, text)) for text in ("", "a", "aa", "{", "1")]


@pytest.mark.parametrize(
    "pattern", [".*" * 200 + "b", "a?" * 400 + "a" * 100 + "b", "(a|a?){0,200}b", "a*" * 400 + "b"]
)
def test_a_pattern_that_would_backtrack_for_ever_takes_each_step_once(pattern, monkeypatch):
    calls = itertools.count()
    places = patterns._Text.places
    monkeypatch.setattr(patterns._Text, "places", lambda *arguments: (next(calls), places(*arguments))[1])
    assert not patterns.matches(pattern, "a" * 1000)
    assert 0 < next(calls) <= limits.PATTERN_STEPS


@pytest.mark.parametrize(
    ("pattern", "named"),
    [
        ("(a+)+b", "a group that is repeated without limit by +"),
        (r"(a)\1", "a back-reference"),
        ("(?!a)b", "a look-ahead"),
        ("(?<=a)b", "a look-behind"),
        ("a(?i)b", "a flag"),
        (r"\bword", r"the escape \b"),
        ("a++", "possessive"),
        ("*.html", "nothing to repeat"),
        ("[[:alpha:]]", "POSIX"),
        ("[a-\uffff]", "a range of more"),
        ("(a", "without its partner"),
        ("[a", "unfinished"),
        ("((a{50}){50}){50}", "more than 2,000 parts"),
        ("a{99999999999}", "more than 2,000 parts"),
        ("(" * 100 + ")" * 100, "nested"),
        ("a" * 1001, "more than 1,000 characters"),
    ],
)
def test_what_could_stall_or_mislead_is_refused_by_name(pattern, named):
    with pytest.raises(tw.InvalidValue, match=re.escape(named)):
        read_one(f"route=~`{pattern}`")


LABELS = [("/a", "200"), ("/a", "500"), ("/b", "503"), ("/b/c", "404"), ("~bob", "200")]


def record(nodes):
    """Each label at each site has a power of two of its own, so a count tells which were chosen."""
    for place, (node, (route, status)) in enumerate(itertools.product(nodes, LABELS)):
        node.record("c", [1], [2**place], route=route, status=status)


@pytest.mark.parametrize("options", [{"over": "5m", "eps": 1e-4}, {"method": "exact"}])
@pytest.mark.parametrize(
    ("matchers", "named", "chosen"),
    [
        ((), {"status": re.compile("5..")}, [1, 2]),
        ((), {"route": re.compile("/B", re.IGNORECASE)}, [2]),
        (("status!=200",), {}, [1, 2, 3]),
        (('status!~"[45].."',), {"route": "/a"}, [0]),
        (('status=~"5..", status!=503',), {}, [1]),
        (("status!=200",), {"route": "/a", "status": 200}, []),
        (("route=~`/b.*`", "route!=/b"), {}, [3]),
    ],
)
def test_labels_are_chosen(options, matchers, named, chosen):
    world = World([tw.Count("c", by=("route", "status"), **options)])
    record([world.site("a")])
    world.settle()
    expected = sum(2**place for place in chosen)
    view = world["c"].where(*matchers, **named)
    assert view.count() == (expected,) * 3 and view.labels() == [LABELS[place] for place in chosen]
    assert world.report(where=[*matchers, *named.items()])["metrics"]["c"]["count"]["value"] == expected


def test_tags_are_chosen_and_a_site_without_one_has_the_empty_value():
    world = World([tw.Count("c", by=("route", "status"), over="5m", eps=1e-5)])
    record([world.site(name or "none", tags={"version": name}) for name in ("1.4", "2.0", "")])
    world.settle()
    counts = {text: world["c"].where(text, route="/a", status=200).count().value for text in TAG_MATCHERS}
    assert counts == TAG_MATCHERS and world["c"].values("version") == ["1.4", "2.0"]


TAG_MATCHERS = {r'version=~"1\..*"': 1, "version!=1.4": 32 + 1024, 'version!~".+"': 1024, 'version=~".*"': 1057}


def test_a_pattern_gives_up_on_labels_that_would_take_too_long(monkeypatch):
    monkeypatch.setattr(limits, "PATTERN_SECONDS", 0)
    world = World([tw.Count("c", by=("route", "status"), over="5m")])
    record([world.site("a")])
    world.settle()
    with pytest.raises(tw.InvalidValue, match="takes too long"):
        world["c"].where(route=re.compile(".*")).count()


async def test_they_work_over_the_wire_and_over_http():
    async with served(tw.Count("c", by=("route", "status"), method="exact")) as web:
        async with web.site() as site:
            for place, label in enumerate(LABELS):
                site["c"].observe(weight=2**place, label=label)
        async with tw.AsyncRemote(web.coordinator.url) as remote:
            assert (await remote["c"].where("route!=/a", status=re.compile("5..")).count()).value == 4
            assert (await remote.report(where='status!~"2.."'))["metrics"]["c"]["matchers"] == ['status!~"2.."']
        expected = {"status=~5..": 6, "status!=200": 14, "status!~5..": 25, "route=~bob": 16, 'route="/a"': 0}
        expected["status=~[45]..&where.status!=404"] = 6
        for query, count in expected.items():
            assert (await web.client.get(f"/api/count?metric=c&where.{query}")).json()["answer"]["value"] == count, (
                query
            )
            assert (await web.client.get(f"/page/data?where.{query}")).json()["problems"] == []
        refused = await web.client.get("/api/report?where.route=~(a|aa)*c")
        assert refused.status_code == 400 and "repeated without limit" in refused.json()["error"]
