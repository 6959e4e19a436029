"""Describes what a program can rely on: names, signatures, flags, routes, JSON keys and Prometheus series."""

import asyncio
import importlib
import inspect
import json
import subprocess
import sys

import httpx
import typer.main
from prometheus_client.parser import text_string_to_metric_families

import tallywire as tw
from tallywire.cli import app
from tallywire.web import serve_http

from . import workload

MODULES = ["tallywire", *(f"tallywire.{name}" for name in ("protocols", "transports", "experiments", "web", "dask"))]

_DUNDERS = ("__getitem__", "__enter__", "__exit__", "__aenter__", "__aexit__", "__len__", "__iter__", "__add__")
_DUNDERS += ("__contains__", "__call__", "__aiter__")
#: Never documented, although their names look public.
_INTERNAL = {"site.driver", "metric.traits"}
_INTERNAL |= {f"tallywire.{kind}.traits" for kind in ("Count", "Frequency", "Rank", "Distinct")}
_INTERNAL |= {f"site[name].{member}" for member in ("bind", "clear", "collect", "waiting")}
#: Users are given these and never make one, so their constructors are free.
_HANDED_OUT = {"Coordinator", "Site", "ActorRef", "View", "AsyncView", "Recorder", "Handle", "Timer", "SimulatedSite"}
_SPLIT = "metric=exact+{}+split"
_SLIDING = "metric=mirror+{}+sliding"

#: Routes and commands, by the wire format of the first release that had them.
_ROUTES, _COMMANDS = {}, {}
_ROUTES[1] = (
    "/",
    "/health",
    "/healthz",
    "/api/report",
    "/api/report?top=2&quantiles=0.25,0.75&last=1",
    "/api/count?metric=exact+count",
    "/api/count?metric=nothing",
    "/api/count?metric=exact+count&misspelt=1",
    "/api/nothing",
    f"/api/count?{_SPLIT.format('count')}&label=a&last=1",
    f"/api/count?{_SPLIT.format('count')}&overflow=true",
    f"/api/labels?{_SPLIT.format('count')}",
    f"/api/frequency?{_SPLIT.format('frequency')}&item=i1",
    f"/api/frequency?{_SPLIT.format('frequency')}&item_json=1",
    f"/api/top?{_SPLIT.format('frequency')}&top=2",
    f"/api/heavy_hitters?{_SPLIT.format('frequency')}&share=0.1",
    f"/api/rank?{_SPLIT.format('rank')}&value=20",
    f"/api/quantile?{_SPLIT.format('rank')}&share=0.5",
    "/metrics?top=2",
    "/metrics?top=1&quantiles=0.75&last=1",
)
_ROUTES[2] = (
    f"/api/report?{_SLIDING.format('rank')}&metric=exact+rank&by_site=true&rates=true&most_labels=1",
    "/api/report?label=a&site=north",
    "/api/report?metric=pairs+sliding&label=a&label=i1",
    "/api/report?where.item=i2",
    "/api/report?age=0",
    "/api/report?at=1700000000",
    "/api/count?metric=pairs+sliding&label=a&label=i1",
    "/api/count?metric=pairs+sliding&where.item=i2&site=north",
    "/api/labels?metric=pairs+sliding&where.route=c",
    f"/api/count?{_SLIDING.format('count')}&label=c",
    f"/api/count?{_SPLIT.format('count')}&age=0",
    f"/api/count?{_SPLIT.format('count')}&at=2023-11-14T22:13:30Z",
    f"/api/rate?{_SLIDING.format('count')}",
    f"/api/frequency?{_SLIDING.format('frequency')}&item_hex=6931",
    f"/api/top?{_SLIDING.format('frequency')}&label=c",
    f"/api/sum?{_SLIDING.format('rank')}",
    f"/api/mean?{_SLIDING.format('rank')}&last=1",
    "/api/distinct?metric=distinct+sliding",
    "/api/sum?metric=exact+count",
    "/metrics?metric=declared+rank&metric=distinct",
)
_COMMANDS[1] = (
    "run {rows} --sites 2 --top item --quantiles value --count size --check --json",
    "run {rows} --site-by route --top item --by route --window 100 --time at --json",
    "query --connect {url} --item i1 --heavy-hitters 0.1 --rank 20 --quantile 0.75 --top 2 --json",
    "query --connect {url} --metric {split} --label a --last 1 --json",
    "simulate --problem rank -k 2 -n 1000 --checks 2 --json",
)
_COMMANDS[2] = (
    "run {rows} --json",
    "run {rows} --distinct users=item --quantiles value --unit ms --max-labels 2"
    " --over 100000d --by route --by item --json",
    "query --connect {url} --where route=a --site north --ask rate --json",
    "query --connect {url} --metric {sliding} --by-site --json",
    "query --connect {url} --pane 0 --json",
    "metrics --connect {url} --json",
    "sites --connect {url} --json",
    "alert distinct.distinct>1 --connect {url} --once --json",
)

#: Runs each command of a JSON list and ends its output with a NUL. One process for all saves most of their time.
_RUNNER = """
import json, sys
from tallywire.cli import main

for sys.argv[1:] in json.loads(sys.argv[1]):
    try:
        main()
    except SystemExit as end:
        assert not end.code, sys.argv
    print(end="\\0", flush=True)
"""


def _known_to(release, table):
    return [entry for wire, entries in table.items() if wire <= release.wire for entry in entries]


def _served(release):
    """Those whose answers leave nothing to chance."""
    return [metric for metric in workload.metrics_of(release) if metric.method in ("exact", "mirror", "hyperloglog")]


def _default(parameter):
    if parameter.default is parameter.empty:
        return None
    shown = repr(parameter.default)
    return parameter.default.__name__ if inspect.isroutine(parameter.default) else shown


def _described(thing):
    """A parameter is (name, how it may be passed, its default as text)."""
    if not (inspect.isroutine(thing) or inspect.isclass(thing)):
        return {}
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:  # a class that takes what a built-in one takes
        return {}
    return {
        "awaited": inspect.iscoroutinefunction(thing),
        "parameters": [[it.name, it.kind.name.lower(), _default(it)] for it in parameters if it.name != "self"],
    }


def _members(name, owner):
    """Of a class or an object. What comes from Python or a library is left out."""
    kind = owner if inspect.isclass(owner) else type(owner)
    foreign = {member for base in kind.__mro__ if not base.__module__.startswith("tallywire") for member in vars(base)}
    return {
        f"{name}.{member}": _described(getattr(kind, member, None))
        for member in dir(owner)
        if member in _DUNDERS or not (member.startswith("_") or member in foreign)
    }


def _exports():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for export in module.__all__:
            name = f"{module.__name__}.{export}"
            thing = getattr(module, export)
            found[name] = {} if export in _HANDED_OUT else _described(thing)
            if inspect.isclass(thing):
                public = [base for base in thing.__mro__[1:-1] if base.__module__ == "builtins" or base in _ours()]
                found[name] = found[name] | {"bases": [base.__name__ for base in public]}
                if issubclass(thing, tuple):
                    found[name]["fields"] = list(thing._fields)
                found |= _members(name, thing)
    return found


def _ours():
    return [getattr(tw, name) for name in tw.__all__]


async def names():
    """The six modules' exports, and the members of the objects that users are handed."""
    metrics = [tw.Rank("x")]
    simulation = tw.Simulation(metrics, 1)
    async with (
        tw.serve(metrics, "tcp://127.0.0.1:0", 1) as coordinator,
        tw.connect(coordinator.url) as site,
        tw.AsyncRemote(coordinator.url) as remote,
        tw.Swarm(metrics, 1) as swarm,
    ):
        received = {
            "simulation": simulation,
            "simulation.sites[0]": simulation.sites[0],
            "simulation.sites[0][name]": simulation.sites[0]["x"],
            "coordinator": coordinator,
            "coordinator[name]": coordinator["x"],
            "coordinator.traffic": coordinator.traffic,
            "site": site,
            "site[name]": site["x"],
            "remote": remote,
            "remote[name]": remote["x"],
            "swarm": swarm,
            "metric": metrics[0],
            "refusal": tw.Refused("text", "code"),
        }
        if hasattr(tw, "Recorder"):
            received |= {"middleware": tw.WSGIMiddleware(print, site), "alerts": tw.Alerts("x.count > 1")}
        found = _exports() | {"coordinator.traffic": {"fields": list(coordinator.traffic._fields)}}
        for name, thing in received.items():
            found = _members(name, thing) | found
    internal = set(_INTERNAL)
    if hasattr(tw, "Recorder"):  # a site's recorder promises only what this class has
        members = (name for name in found if name.startswith("site[name]."))
        internal |= {name for name in members if not hasattr(tw.Recorder, name.partition(".")[2])}
    return {name: found[name] for name in sorted(found.keys() - internal)}


def flags():
    found = {}
    top = typer.main.get_command(app)
    for name, command in {"tallywire": top, **top.commands}.items():
        for parameter in command.params:
            is_option = parameter.param_type_name == "option"
            for spelling in [*parameter.opts, *parameter.secondary_opts] if is_option else ["ARGUMENTS"]:
                found[f"{name} {spelling}"] = {
                    "takes_value": not getattr(parameter, "is_flag", False),
                    "repeats": parameter.multiple or parameter.nargs == -1,
                    "required": parameter.required,
                    "default": parameter.default() if callable(parameter.default) else parameter.default,
                }
    return found


def _key_paths(value, path=""):
    """Each leaf's place in a JSON document, and its type. A null says nothing about the type."""
    if isinstance(value, dict):
        return {found for key, inner in value.items() for found in _key_paths(inner, f"{path}.{key}")} | {path}
    if isinstance(value, list):
        return {found for inner in value for found in _key_paths(inner, f"{path}[]")} | {path}
    kind = {bool: "flag", int: "number", float: "number", str: "text"}.get(type(value))
    return {path, f"{path}: {kind}"} if kind else {path}


def _series(exposition):
    return {
        f"{family.type} {sample.name} {sorted(sample.labels.items())}"
        for family in text_string_to_metric_families(exposition)
        for sample in family.samples
    }


def _printed(commands, **places):
    arguments = json.dumps([[word.format(**places) for word in command.split()] for command in commands])
    done = subprocess.run([sys.executable, "-c", _RUNNER, arguments], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    outputs = done.stdout.split("\0")[:-1]
    return {command: _key_paths(json.loads(output)) for command, output in zip(commands, outputs, strict=True)}


async def documents(release, directory):
    """What each route and each `--json` holds, as a set of facts to which later releases may add."""
    metrics = _served(release)
    rows = directory / "rows.csv"
    rows.write_text(workload.as_csv(workload.rows_of("north", 0)) + "1700000059,a,i1,slow,1\n")
    found = {}
    async with (
        tw.serve(metrics, "tcp://127.0.0.1:0", 2) as coordinator,
        serve_http(coordinator, "127.0.0.1:0") as address,
        httpx.AsyncClient(base_url=address, trust_env=False, timeout=60) as http,
        tw.connect(coordinator.url, "north") as site,
    ):
        workload.record(site, workload.rows_of("north", 0), metrics)
        if release.wire >= 2:
            site.reject("unknown", "there is no such metric")
        await site.flush()
        for route in _known_to(release, _ROUTES):
            response = await http.get(route)
            media_type = response.headers["content-type"].partition(";")[0]
            found[route] = {f"status {response.status_code}", media_type}
            if media_type == "application/json":
                found[route] |= _key_paths(response.json())
            elif media_type == "text/plain":
                found[route] |= _series(response.text)
        places = {"rows": rows, "url": coordinator.url, "split": "exact rank split", "sliding": "mirror rank sliding"}
        return found | await asyncio.to_thread(_printed, _known_to(release, _COMMANDS), **places)
