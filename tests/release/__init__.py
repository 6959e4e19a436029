"""What each release promised: its names, its wire format, its stored format, and its seeded results.

The files in samples/COMMIT/ were written by that release's own code. They stand for what users have, so they are never
written again to make a test pass. Everything here keeps to public names and raw sockets, so that the same code runs on
every release and on today's tree.

To pin another release, add it to `RELEASES` in released.py and run `python -m tests.release.record COMMIT`. What it
adds to the workload goes behind a condition on the release, because the older samples depend on the workload as it is.
"""
