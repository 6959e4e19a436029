"""What sets one kind of metric apart. Code outside this package asks a `Kind`, and never compares a kind's name."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from ..estimates.combined import Combined
from ..protocols.base import Protocol
from ..protocols.batch import Batch
from ..protocols.catalog import METHODS, built_in
from ..protocols.reading import Reading
from ..protocols.sliding import SlidingProtocol

if TYPE_CHECKING:
    from .base import Metric

#: Gives the protocol of a method, for a promise at one time or, with `all_times=True`, at all times together.
MakeProtocol = Callable[..., Protocol]


@dataclass(frozen=True, kw_only=True)
class Kind:
    """Each subclass of `Metric` has one, as its `traits`."""

    #: One element in its plain form. It raises `InvalidValue`, as `batch` does.
    element: Callable[["Metric", Any], Any]
    #: A batch of a caller's elements and weights, which shares no memory with them.
    batch: Callable[["Metric", Iterable[Any], Iterable[Any] | None], Batch]
    #: A batch of elements that are plain already, each of weight 1.
    gathered: Callable[[list[Any]], Batch]
    #: The type that a plain element mostly has: `float`, `str`, or None if there are no elements, only events.
    usual_type: type | None
    #: How a file's column is read for it. With None it needs no column.
    column: Literal["text", "number"] | None

    #: The methods that run one protocol for each label and pane.
    paned: Mapping[str, MakeProtocol]
    #: The methods whose sites hold their whole window. The first is the default with `over`.
    sliding: Mapping[str, SlidingProtocol] = field(default_factory=dict)
    #: The method without `over`.
    default_method: str = "dithered"
    #: Other kinds' methods that mean the default here, so that one flag can give the method of every metric.
    synonyms: Sequence[str] = ()

    #: What can be asked about. Each row of the table of queries names the subject that it needs.
    subjects: frozenset[str] = frozenset()
    #: The queries that a report answers, beside the count and the rate.
    reported: Sequence[str] = ()
    #: Makes one answerable whole of some readings, the number of missing elements, and eps.
    combine: Callable[[Sequence[Reading], float, float], Combined] = Combined


def paned_methods(kind: str, methods: Sequence[str] = METHODS) -> dict[str, MakeProtocol]:
    """Some of the built-in methods, with the protocols that they have for a count, a frequency or a rank."""
    return {method: partial(built_in, method, kind) for method in methods}
