"""Distinct counts beside DataSketches' HLL on a 10 s timer: error, bytes and speed.

Both have 4,096 registers. The timer sends the sketch of the open pane, in the library's most compact form. The
remembering timer sends only the registers that have risen since its last flush, compressed. All frames have their
headers. Ours gathers elements for a quarter of a second, as a client does.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from datasketches import hll_sketch, hll_union, tgt_hll_type

import tallywire as tw
from tallywire.limits import LINGER_SECONDS
from tallywire.transports.codec import framed_size

from .harness import best, cpu_seconds, finish, table, verdict
from .ways.timers import FRAME_BYTES, Registers

TIMER_SECONDS, PANE_SECONDS, WINDOW_SECONDS = 10, 60, 300
RATES = (1, 10, 100, 1000, 10_000)  # events a second at one site
TRIALS = 100
MOST_MULTIPLE = 2.8  # of the remembering timer's bytes that we may send, after the first window


def new_sketch() -> Any:
    return hll_sketch(12, tgt_hll_type.HLL_4)


def sketch_of(items: list[Any]) -> Any:
    sketch = new_sketch()
    update = sketch.update
    for item in items:
        update(item)
    return sketch


def errors() -> None:
    """Four sites, of which each item visits two. The peer's sketches are merged as a coordinator must."""
    row = table("Different items", "Our error", "Outside our bounds", "Our bounds", "DataSketches' error")
    for count in (10, 100, 1000, 10_000, 100_000):
        ours, theirs = [], []
        for trial in range(TRIALS):
            simulation, union = tw.Simulation([tw.Distinct("users")], 4), hll_union(12)
            items = np.arange(count) + trial * 10**9
            for number, site in enumerate(simulation.sites):
                own = items[(items + number) % 4 < 2].tolist()
                site["users"].observe_many(own)
                union.update(sketch_of(own))
            ours.append(simulation["users"].distinct())
            theirs.append(union.get_estimate())
        value, low, high = np.array(ours).T / count
        misses = np.count_nonzero((low > 1) | (high < 1))
        our_error, their_error = (np.sqrt(np.mean((one - 1) ** 2)) for one in (value, np.array(theirs) / count))
        width = np.mean(high - low) / 2
        row(f"{count:,}", f"{our_error:.2%}", f"{misses} of {TRIALS}", f"±{width:.1%}", f"{their_error:.2%}")


def all_new(rng: np.random.Generator, size: int) -> Any:
    return rng.integers(2**62, size=size)


def returning(rng: np.random.Generator, size: int) -> Any:
    return rng.zipf(1.2, size)


def sent(draw: Callable[[np.random.Generator, int], Any], rate: int) -> Iterator[tuple[int, int, int]]:
    """Our bytes, the timer's and the remembering timer's, for each window in turn."""
    rng = np.random.default_rng(1)
    now = 0.0
    simulation = tw.Simulation([tw.Distinct("users", over=WINDOW_SECONDS)], 1, clock=lambda: now)
    while True:
        before = simulation.traffic.bytes
        timer = remembering = 0
        for _ in range(WINDOW_SECONDS // TIMER_SECONDS):
            if now % PANE_SECONDS == 0:
                pane, registers = hll_union(12), Registers()
            gathered = []
            for _ in range(round(TIMER_SECONDS / LINGER_SECONDS)):
                items = draw(rng, rng.poisson(rate * LINGER_SECONDS)).tolist()
                simulation.sites[0]["users"].observe_many(items)
                gathered += items
                now += LINGER_SECONDS
            pane.update(sketch_of(gathered))
            timer += framed_size(pane.get_result(tgt_hll_type.HLL_4).serialize_compact())
            remembering += FRAME_BYTES + registers.risen_bytes(np.array(gathered, np.int64))
        yield simulation.traffic.bytes - before, timer, remembering


def traffic() -> None:
    row = table("Items", "Events a second", "Ours, first 5 minutes", "Ours, later", "Timer", "Remembering timer")
    for name, draw in (("Zipf(1.2)", returning), ("all new", all_new)):
        for rate in RATES:
            windows = sent(draw, rate)
            (first, _, _), (later, timer, remembering) = next(windows), next(windows)
            verdict(f"bytes for {name} at {rate}", max(first, later) <= timer and later <= MOST_MULTIPLE * remembering)
            row(name, f"{rate:,}", *(f"{size / 1000:.1f} kB" for size in (first, later, timer, remembering)))


def speed() -> None:
    row = table("10⁶ events", "Ours, `observe_many`", "DataSketches, `update`")
    rng = np.random.default_rng(1)
    for name, draw in (("Zipf(1.2)", returning), ("all new", all_new)):
        numbers = draw(rng, 10**6).tolist()
        for form, items in (("integers", numbers), ("text", [f"user-{number}" for number in numbers])):
            times = best(
                lambda items=items: cpu_seconds(lambda: record(items)),
                lambda items=items: cpu_seconds(lambda: sketch_of(items)),
                rounds=3,
            )
            row(f"{name}, {form}", *(f"{seconds * 1000:,.0f} ns" for seconds in times))


def record(items: list[Any]) -> None:
    recorder = tw.Simulation([tw.Distinct("users", over=WINDOW_SECONDS)], 1).sites[0]["users"]
    for start in range(0, len(items), 10_000):
        recorder.observe_many(items[start : start + 10_000])


if __name__ == "__main__":
    errors()
    traffic()
    speed()
    finish()
