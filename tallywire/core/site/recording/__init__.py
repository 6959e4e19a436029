"""The application's side of a site: calls that check their input and append it to a list.

Nothing here takes a lock or touches the link. Each step that another thread can see is atomic,
so a call may come from any thread, a signal handler or a finalizer, even in the middle of another.
"""
