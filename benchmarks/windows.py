"""Top items and percentiles over a sliding window: `mirror` beside timers, real encoders and forwarding.

python -m benchmarks.windows [PART...] [--access-log PATH] [--plot PATH]
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

from . import workloads
from .harness import finish, table, verdict
from .ways import libraries, timers
from .ways.picture import draw_incident
from .ways.tables import compare, size
from .ways.tracked import play, tracked

OURS, TIMER = "`mirror`", "Remembering timer, 10 s"
WAYS = {
    OURS: tracked,
    "Remembering timer, 1 s": partial(timers.remembering_timer, period=1),
    TIMER: partial(timers.remembering_timer, period=10),
    "Remembering timer, 60 s": partial(timers.remembering_timer, period=60),
    "DDSketch protobuf, 10 s": libraries.ddsketch,
    "OTLP, 10 s": libraries.otlp,
    "Forwarding, 1 s": timers.forwarding,
}
FEW_WAYS = {name: WAYS[name] for name in (OURS, TIMER, "Forwarding, 1 s")}

#: By events a second, the most that `mirror` may send as a share of the remembering 10 s timer.
MOST_SHARES = {100: 1.2, 1000: 0.6, 10_000: 0.35}
#: With labels, `window=` must send at least so many times more.
LEAST_SAVING = 10


def rates() -> None:
    for rate, most in MOST_SHARES.items():
        costs = compare(f"{rate:,} events a second", workloads.incident(rate), WAYS)
        share = costs[OURS].bytes / costs[TIMER].bytes
        met = verdict(f"bytes at {rate:,} a second", share <= most)
        print(f"\n`mirror` sends {share:.2f} of the 10 s timer's bytes. At most {most}: {met}.")


def labels() -> None:
    """Sliding sites never hear of each other, so four stand for all. With `window=`, every pane costs the same."""
    row = table("Events a second, 20 labels", "`over=`, kB", "`window=`", "Times `over=`", TIMER)
    for rate in (1000, 10_000):
        workload = workloads.incident(rate, played=4, labels=20)
        ours = tracked(workload).cost.bytes
        whole = workloads.incident(rate, labels=20)
        one_pane = replace(whole, played=[events.between(300, 360) for events in whole.played], seconds=360, onset=None)
        tumbling = play(one_pane, "dithered").bytes
        met = verdict(f"labels at {rate:,} a second", tumbling >= LEAST_SAVING * ours)
        row(
            f"{rate:,}",
            size(ours),
            size(tumbling),
            f"{tumbling / ours:.1f}: {met}",
            size(WAYS[TIMER](workload).cost.bytes),
        )


def sizes() -> None:
    compare("A window of an hour, 1,000 a second", workloads.incident(1000, played=4, window=3600, windows=3), FEW_WAYS)
    compare("256 sites, 10,000 a second", workloads.incident(10_000, 256, played=8), FEW_WAYS)


def flights() -> None:
    compare("Flights", workloads.flights(), FEW_WAYS)


PARTS = {part.__name__: part for part in (rates, labels, sizes, flights)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; all if nothing is given")
    parser.add_argument("--access-log", type=Path, metavar="PATH", help="replay a web server's log")
    parser.add_argument("--plot", type=Path, metavar="PATH", help="draw the incident")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    for name in arguments.parts or ([] if arguments.access_log or arguments.plot else PARTS):
        PARTS[name]()
    if arguments.access_log:
        compare("Access log", workloads.access_log(arguments.access_log), FEW_WAYS)
    if arguments.plot:
        draw_incident(arguments.plot)
    finish()
