"""What crosses a link: frames, stream keys and tokens."""
