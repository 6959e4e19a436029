"""Find the method that a sweep names: a built-in one, a `Protocol`, `module:attribute` or `path.py:attribute`.

A reference stays text until a trial needs it, so that a worker on another machine imports its own copy.
"""

import hashlib
import importlib
import sys
from pathlib import Path
from types import ModuleType

from ..errors import ConfigError
from ..protocols import Protocol

#: The built-in methods that can pose every problem. Plots give each its colour by its place here.
METHODS = ("dithered", "randomized", "deterministic", "sampling", "exact", "mirror")


def anchored(method: str | Protocol, directory: Path) -> str | Protocol:
    """The same method, with a relative path taken from `directory`."""
    if not isinstance(method, str):
        return method
    source, _, attribute = method.rpartition(":")
    return f"{(directory / source).absolute()}:{attribute}" if source.endswith(".py") else method


def resolve(method: str | Protocol) -> str | Protocol:
    """The method as a metric takes it. A reference is imported."""
    if isinstance(method, Protocol) or method in METHODS:
        return method
    source, _, attribute = str(method).rpartition(":")
    if not source:
        raise ConfigError(
            f"unknown method {method!r}; choose from {', '.join(METHODS)}, module:attribute and path.py:attribute"
        )
    try:
        module = _load(source) if source.endswith(".py") else importlib.import_module(source)
    except Exception as error:  # the user's code may raise anything
        raise ConfigError(f"cannot load {source!r}: {type(error).__name__}: {error}") from error
    found = getattr(module, attribute, None)
    if not isinstance(found, Protocol):
        raise ConfigError(f"{source!r} has no Protocol named {attribute!r}")
    return found


def _load(path: str) -> ModuleType:
    # The name depends on the content, so that a long-lived worker notices an edit.
    code = Path(path).read_bytes()
    name = "tallywire_protocol_" + hashlib.sha256(code).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)  # dataclasses look their module up while it runs
        module.__file__ = path
        try:
            exec(compile(code, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
