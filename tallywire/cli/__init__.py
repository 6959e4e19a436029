"""Arguments in, library calls out, and nothing else. Nothing imports this package."""
