"""The limits of `hyperloglog`, each with its reason. docs/distinct.md says what happens at each."""

FEWEST_BITS = 8  # of a register's number; with fewer registers the error is too far from normal
MOST_BITS = 20  # a megabyte for each pane and label
WINDOW_REGISTERS = 2**22  # in all panes of a stream, so that a retold window fits in a frame
ADDRESS_BITS = 24  # while items are kept apart; a thousand of them collide once in a hundred times
HEIGHT = 40  # the largest that the remaining bits of a hash can give; enough for 10^13 items
FEWEST_KEPT_APART = 256  # items of one pane; with many registers, an eighth of their number

# A pane's floor is chosen to hide at most the first share of the window's registers, and is lowered once it
# hides more than the second. Up to there the error grows by less than a tenth.
HIDDEN_AT_FIRST, HIDDEN_AT_MOST = 0.09, 0.135
