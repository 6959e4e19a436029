"""A coordinator without I/O. A frame passes through these files in this order.

core.py          The coordinator's end of every link: who is connected, and what each is to be told.
run.py           Checks a frame as a whole, and applies it. sites.py knows who sent it, and journal.py stores it.
metrics.py       The metrics by name. Each definition of a name is a variant (variant.py).
replicated.py    A variant that keeps each site's window, and the totals of all (totals.py, columns.py).
                 updates.py checks the parts of a frame that are for it.
acknowledged.py  A variant that runs a protocol for each label and pane.

Queries see all this through reader.py. load.py knows how far behind it is, and format1.py serves the peers
of the first release.
"""
