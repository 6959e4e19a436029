"""How a column's name finds its value in a JSON object: a dotted path, through objects by key and arrays by index."""

from collections.abc import Iterator
from typing import Any

from tallywire.inputs.formats.layout import fold

# The keys and indexes that lead to a value, as the file spells them.
Route = tuple[str | int, ...]


def find_route(value: Any, path: str) -> Route | None:
    """Where a path leads, if anywhere. A key may itself hold dots, and an exact key wins over a loose one."""
    if isinstance(value, list):
        step, dot, rest = path.partition(".")
        if not (step.isdecimal() and int(step) < len(value)):
            return None
        return _through(int(step), value, rest) if dot else (int(step),)
    if not isinstance(value, dict):
        return None
    if path in value:
        return (path,)
    at = -1
    while (at := path.find(".", at + 1)) >= 0:
        if path[:at] in value and (route := _through(path[:at], value, path[at + 1 :])):
            return route
    loose = fold(path)
    for key in value:
        if (name := fold(key)) == loose:
            return (key,)
        if loose.startswith(name + ".") and not path.startswith(key + "."):
            return _through(key, value, loose[len(name) + 1 :])
    return None


def _through(step: str | int, value: Any, rest: str) -> Route | None:
    route = find_route(value[step], rest)
    return route and (step, *route)


def follow(value: Any, route: Route | None) -> Any:
    """What is at the end of a route, or None."""
    if route is None:
        return None
    for step in route:
        if isinstance(value, dict):
            value = value.get(step)
        elif isinstance(value, list) and isinstance(step, int) and step < len(value):
            value = value[step]
        else:
            return None
    return value


def paths_of(row: dict[str, Any]) -> Iterator[str]:
    """The path of each value in an object. An array shows its first member."""
    stack: list[tuple[str, Any]] = list(reversed(row.items()))
    while stack:
        path, value = stack.pop()
        if isinstance(value, dict):
            stack += [(f"{path}.{key}", inner) for key, inner in reversed(value.items())]
        elif isinstance(value, list) and value:
            stack.append((f"{path}.0", value[0]))
        else:
            yield path
