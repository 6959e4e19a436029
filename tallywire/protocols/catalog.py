"""The built-in methods that run a protocol for each label and pane, by name.

A method's module is imported only when it is asked for, which keeps `import tallywire` short. A `Metric` asks when it
is made, because a recording call must import nothing.
"""

from functools import cache
from importlib import import_module

from .base import Protocol

#: Each is the name of a module of this package, whose `PROTOCOLS` has a protocol for each kind of metric.
METHODS = ("dithered", "randomized", "deterministic", "sampling", "exact")


@cache
def built_in(method: str, kind: str, *, all_times: bool) -> Protocol:
    """The protocol of one of `METHODS` for a count, a frequency or a rank.

    A promise for `all_times` takes copies of `randomized`. The other methods have exponential tails
    or none, so for them a smaller delta is enough.
    """
    protocol: Protocol = import_module(f".{method}", __package__).PROTOCOLS[kind]
    if all_times and method == "randomized":
        from .randomized.median import median_of

        return median_of(protocol)
    return protocol
