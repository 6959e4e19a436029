"""Us beside each peer, in one run on the same data. docs/performance.md has the figures and the method."""
