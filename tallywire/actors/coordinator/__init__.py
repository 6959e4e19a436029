"""The coordinator's actor, and the connections that feed it."""
