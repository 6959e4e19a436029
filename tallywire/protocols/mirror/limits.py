"""The limits of `mirror`, each with its reason. docs/mirror.md says what happens at each."""

from ...limits import MIB

# What may be configured.
PANES = 360  # a report of a rank takes time in proportion to the panes that have elements
TAIL_MIN, TAIL_MAX = 0.001, 0.5  # below the minimum, a retold window might not fit in a message
PRECISION_MIN, PRECISION_MAX = 1e-4, 0.5  # at the minimum, all floats together fill 15 million buckets

# One message.
MESSAGE_BYTES = 8 * MIB  # half a frame
NUMBER_BITS = 80  # no count, bucket or sum in steps needs more
STEPS = 1_000_000  # corrections of a rank; more than a retell needs at the smallest eps and tail
EXACT_CELLS = 300_000  # panes times buckets that a leaving site tells exactly, in at most 24 bytes each
FORWARDED = 64  # values that are sent one by one; more are cheaper to predict
SPELT_BYTES = 4 * MIB  # of new items; the site states a wider tolerance rather than spell more
CORRECTION_BYTES = 24  # the most that one correction takes, beside the spelling of its item

# One stream.
CELLS = 2**24  # panes times occupied buckets of a rank: 128 MiB
NAMED_BYTES = 16 * MIB  # of the items that have a number; past it the site retells, and so starts a new list
NAMES_PER_EPS = 24  # the same for their number, which may be this over eps: more than the site's tables hold
EXACT_COUNT = 2**44  # beyond it, the product of a rank's count and a share may be off by an element
ROUNDING = 2.0**-20  # then its bounds widen by this share, which covers billions of rounded additions
SUM = 1e304  # a pane whose values add up to more, signs aside, has no known sum; a few more would overflow
