"""What release 0.1.0 promised: its names, wire format 1, stored format 1, and its seeded results.

The files in samples/ were written by the released code itself, through `python -m tests.release.record`. They stand
for what users have, so they are never written again to make a test pass. Everything here keeps to public names and
raw sockets, so that the same code runs on the release and on today's tree.
"""
