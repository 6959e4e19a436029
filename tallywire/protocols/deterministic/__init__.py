"""`deterministic`: each site keeps its own error below eps times its own count, and nothing is broadcast."""
