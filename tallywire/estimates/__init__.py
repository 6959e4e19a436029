"""The arithmetic that turns readings into estimates with bounds."""
