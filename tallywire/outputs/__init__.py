"""Answers for people at a terminal. Everything here is drawn from the document that `report()` returns.

`formatting`, `figures` and `notes` decide what is said, and the web page uses them too. `tables` and `watch` draw it.
"""
