"""A coordinator without I/O: its members, their links, and the ledger of what they reported."""
