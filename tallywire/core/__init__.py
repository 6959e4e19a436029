"""Everything that tracking takes, short of sockets and tasks: metrics, both ends of a link, and answers."""
