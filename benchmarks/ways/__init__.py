"""Ways to get a workload's top items and percentiles to one place. Each gives its cost and its answers."""
