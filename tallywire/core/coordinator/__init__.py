"""A coordinator without I/O. A frame passes through these files in this order.

core.py          The coordinator's end of every link: who is connected, and what each is to be told.
run.py           Checks a frame as a whole, applies it, and writes it to the journal. sites.py knows who sent it.
metrics.py       The metrics by name. Each definition of a name is a variant (variant.py).
replicated.py    A variant that keeps a replica of each site's window.
acknowledged.py  A variant that runs a protocol for each label and pane.

Queries see all this through reader.py. format1.py serves the peers of the first release.
"""
