"""A site without I/O. An element passes through these files in this order.

recorder.py      What `site["name"]` gives an application.
buffers.py       Where a call leaves its element. `sanitise.py` and `early.py` deal with the unusual calls.
collector.py     Empties the buffers into the link, in batches.
link.py          The site's end of the conversation with the coordinator. `registry.py` has its metrics.
replicated.py    The delivery rule of `mirror` and `hyperloglog`: keep the window, and tell it afresh after a cut.
acknowledged.py  The rule of all other methods: keep numbered reports in `outbox.py` until they are acknowledged.

All threads may call the first two. The rest belongs to the site's actor (actors/site.py).
"""
