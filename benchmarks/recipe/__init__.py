"""The parts of the fleet's benchmark.

programs.py runs in processes of its own, under this tree or the last release, and processes.py starts those. replay.py
plays recorded workers over real connections, and scraped.py is the same fleet under Prometheus.
"""
