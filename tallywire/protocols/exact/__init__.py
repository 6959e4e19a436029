"""`exact`: forward everything."""
