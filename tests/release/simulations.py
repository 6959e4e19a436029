"""Seeded simulations, one for each metric of the workload, fed in batches and one element at a time."""

import tallywire as tw

from . import workload

_SINGLE_ROWS = 150  # of each turn, because one call for each element is slow


def metrics_of(release):
    return workload.metrics_of(release, workload.THREE_TURNS)


def simulate(release, metric):
    """Return the simulation and the rows that it was fed. From the second release on, each turn takes a minute."""
    turn = 0
    clock = {"clock": lambda: workload.turn_start(turn)} if release.wire >= 2 else {}
    simulation = tw.Simulation([metric], len(workload.SITES), seed=7, **clock)
    for turn in range(workload.TURNS):
        for site, name in zip(simulation.sites, workload.SITES, strict=True):
            rows = workload.rows_of(name, turn)
            workload.record(site, rows[:-_SINGLE_ROWS], [metric])
            for row in rows[-_SINGLE_ROWS:]:
                site[metric.name].observe(
                    workload.element_of(row, metric) if metric.column else None,
                    row.size if metric.weight else 1,
                    label=workload.label_of(row, metric),
                    at=row.at if metric.time else None,
                )
    return simulation, workload.rows_until(workload.TURNS)


def outcome(release, simulation, metric):
    """The report adds top items, rates and each site's own answers."""
    found = {"traffic": list(simulation.traffic), "answers": workload.answers_of(simulation, [metric])}
    if release.wire >= 2:
        found["report"] = simulation.report(2, by_site=True, rates=True, most_labels=1)
    return found
