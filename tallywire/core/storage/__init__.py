"""Stored state: the store, its encoding, and migrations."""
