"""Find a file's layout, and split its lines into fields. One module for each format."""
