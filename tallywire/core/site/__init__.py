"""A site without I/O: recording, streams, the link and its outbox."""
