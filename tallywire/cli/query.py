"""`tallywire query`: a coordinator's report, narrowed and extended as the flags ask."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import typer
from rich.console import Console

from ..client.remote import Remote
from ..core.answers.documents import item_rows, json_answer, quantile_name
from ..core.answers.queries import operation_named, plain_argument, suits
from ..core.answers.report import QUANTILES, ReportOptions
from ..core.answers.view import View
from ..core.matchers import Matcher, plain_where, unknown_value
from ..core.metrics import pane_seconds
from ..errors import InvalidValue
from ..outputs.tables import fitted
from .options import AsJson, Connect, Credentials, Last, Quantiles, Top, access_flags, narrowing_flags, with_groups
from .process import show

_TOP = 10


@with_groups(narrowing=narrowing_flags, access=access_flags)
def query(
    connect: Connect,
    access: Credentials,
    narrowing: ReportOptions,
    as_json: AsJson = False,
    top: Top = _TOP,
    quantiles: Quantiles = None,
    item: Annotated[list[str] | None, typer.Option(help="How often this item occurred.")] = None,
    heavy_hitters: Annotated[list[float] | None, typer.Option(metavar="SHARE", help="Items of this share.")] = None,
    rank: Annotated[list[float] | None, typer.Option(metavar="VALUE", help="How many values are smaller.")] = None,
    others: Annotated[
        list[str] | None, typer.Option("--ask", metavar="QUERY[=ARG]", help="Any query by its name, such as rate.")
    ] = None,
    last: Last = None,
    by_site: Annotated[bool, typer.Option("--by-site", help="Add each site's own answers.")] = False,
    everything: Annotated[bool, typer.Option("--all", help="Print every row, however many there are.")] = False,
) -> None:
    """Print a coordinator's answers."""
    asked = _QueryFlags(
        top=top,
        quantiles=quantiles or QUANTILES,
        last=last,
        options={**narrowing, "by_site": by_site, "overview": not as_json},
        items=item or (),
        heavy_hitters=heavy_hitters or (),
        ranks=rank or (),
        others=others or (),
    )
    with Remote(connect, token=access.token, tls=access.tls) as remote:
        report = _report(remote, asked)
    if as_json or everything or by_site or top > _TOP or any((item, heavy_hitters, rank, others)):
        show(report, as_json=as_json)
    else:
        (console := Console()).print(fitted(report, console))


@dataclass(frozen=True)
class _QueryFlags:
    """The flags of `query` that say what to ask."""

    top: int
    quantiles: Sequence[float]
    last: int | None
    options: ReportOptions
    items: Sequence[str]
    heavy_hitters: Sequence[float]
    ranks: Sequence[float]
    others: Sequence[str]  # NAME or NAME=ARGUMENT, for any row of the table of queries


def _report(remote: Remote, asked: _QueryFlags) -> dict[str, Any]:
    others = {text: _parsed(text) for text in asked.others}
    if asked.options.get("label") is not None and not any(metric.by for metric in remote.metrics):
        raise InvalidValue("--label needs a metric that is tracked with --by")
    report = remote.report(asked.top, asked.quantiles, asked.last, **asked.options)
    sections = report["metrics"]
    views = [_narrowed(remote[name], section, asked) for name, section in sections.items()]
    _check_labels(remote, sections)

    def having(query: str, refusal: str) -> Iterator[tuple[View, dict[str, Any]]]:
        fitting = [view for view in views if suits(view.metric, query)]
        if not fitting:
            raise InvalidValue(refusal)
        return ((view, sections[view.metric.name]) for view in fitting)

    needs_items = "--item and --heavy-hitters need a metric that is tracked with --top"
    for view, section in having("frequency", needs_items) if asked.items else ():
        section["frequencies"] = item_rows([(item, view.frequency(item)) for item in asked.items])
    for share in asked.heavy_hitters:
        for view, section in having("heavy_hitters", needs_items):
            _add(section, "heavy_hitters", quantile_name(share), view.heavy_hitters(share))
    for value in asked.ranks:
        for view, section in having("rank", "--rank needs a metric that is tracked with --quantiles"):
            _add(section, "ranks", quantile_name(value), view.rank(value))
    for text, (query, argument) in others.items():
        _ask_of_all(list(having(query, f"none of these metrics has {query}()")), text, query, argument)
    return report


def _parsed(text: str) -> tuple[str, Any]:
    query, has_argument, argument = text.partition("=")
    parameter = operation_named(query).parameter
    if parameter is not None and not has_argument and parameter.default is None:
        raise InvalidValue(f"--ask {query} needs an argument, as in --ask {query}={parameter.name.upper()}")
    if parameter is None or not has_argument:
        return query, plain_argument(query, argument or None)
    return query, plain_argument(query, parameter.from_text(parameter.name, argument))


def _ask_of_all(views: Sequence[tuple[View, dict[str, Any]]], text: str, query: str, argument: Any) -> None:
    """A metric that refuses is passed over, unless all do."""
    refusals = []
    for view, section in views:
        try:
            _add(section, "asked", text, view.ask(query, argument))
        except InvalidValue as refusal:
            refusals.append(refusal)
    if len(refusals) == len(views):
        raise refusals[0]


def _add(section: dict[str, Any], group: str, key: str, answer: Any) -> None:
    section.setdefault(group, {})[key] = json_answer(answer)
    if getattr(answer, "incomplete", False) and group not in section.get("incomplete", ()):
        section.setdefault("incomplete", []).append(group)


def _narrowed(view: View, section: dict[str, Any], asked: _QueryFlags) -> View:
    """The part of the metric that its section of the report is about."""
    age, at = asked.options.get("age"), asked.options.get("at")
    view = view.where(*plain_where(asked.options.get("where") or ()), **section.get("where", {}))
    if "site" in section:
        view = view.site(section["site"])
    if age is not None or at is not None:
        return view.pane(age, at=at)
    return view.last(asked.last) if asked.last is not None and pane_seconds(view.metric) else view


def _check_labels(remote: Remote, sections: dict[str, Any]) -> None:
    """Refuse a value that no metric has in any kept pane, and that cannot be in an overflow either."""
    narrowed = {name: section for name, section in sections.items() if "where" in section}
    if any(section["count"]["high"] != 0 for section in narrowed.values()):
        return
    known: dict[str, set[str]] = {}
    for metric, section in narrowed.items():
        for name in section["where"]:
            known.setdefault(name, set()).update(remote[metric].values(name))
    wanted = [pair for section in narrowed.values() for pair in section["where"].items()]
    absent = [(name, value) for name, value in wanted if value and value not in known[name]]
    # One --label goes by a different name in each metric, and it is enough that one of them has it.
    for name, value in absent:
        if not any((other, same) not in absent for other, same in wanted if same == value):
            raise InvalidValue(unknown_value(Matcher(name, value), sorted(known[name])))
