"""`tallywire site`: files, standard input and StatsD to a remote coordinator."""

from .auto import Auto
from .job import SiteJob
from .limits import AUTO_METRICS
from .run import run_site

__all__ = ["AUTO_METRICS", "Auto", "SiteJob", "run_site"]
