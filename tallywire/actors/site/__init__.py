"""A site's actor, and the connection that it keeps."""
