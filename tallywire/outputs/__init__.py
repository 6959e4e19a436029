"""Answers for people at a terminal. Everything here is drawn from the document that `report()` returns."""
