"""What a coordinator keeps when sites come and go, and why. docs/guarantees.md, "Departed sites", has the errors."""

CHURN_DEPARTURES = 32  # from a stream, before anything is folded; a small cluster that shuts down stays below it

# Values.
FOLDED_GAP = 1 / 10  # of eps·n: the widest gap in the summary. A rank's error is half of it
EXACT_VALUES = 20  # over eps: so many distinct values take no more room than their summary would
WAITING_VALUES = 2  # over eps: new values between two folds, few enough for the size to stay level

# Items.
FOLDED_ITEMS = 16  # over eps: the capacity of the table, for an error of eps·n/32
FOLDED_SIGNED_ITEMS = 64  # the same for `randomized`, whose terms have both signs and come to about 5n
SPARE_ITEMS = 1 / 8  # of the capacity: new items between two folds, few enough for the size to stay level
