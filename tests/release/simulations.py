"""Seeded simulations, one for each metric of the workload, fed in batches and one element at a time."""

import tallywire as tw

from . import workload

_SINGLE_ROWS = 150  # of each turn, because one call for each element is slow


def simulate(metric):
    """Return the simulation and the rows that it was fed."""
    simulation = tw.Simulation([metric], len(workload.SITES), seed=7)
    for turn in range(workload.TURNS):
        for site, name in zip(simulation.sites, workload.SITES, strict=True):
            rows = workload.rows_of(name, turn)
            workload.record(site, rows[:-_SINGLE_ROWS], [metric])
            for row in rows[-_SINGLE_ROWS:]:
                site[metric.name].observe(
                    getattr(row, metric.column) if metric.column else None,
                    row.size if metric.weight else 1,
                    label=row.route if metric.by else None,
                    at=row.at if metric.time else None,
                )
    return simulation, workload.rows_until(workload.TURNS)
