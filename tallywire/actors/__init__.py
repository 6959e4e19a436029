"""A small actor framework, and the site and coordinator that run on it."""
