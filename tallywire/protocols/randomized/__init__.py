"""`randomized`: the protocols of Huang, Yi and Zhang (arXiv 1108.3413), as the paper gives them.

With k sites and n elements so far, an answer at any one time is within eps·n with probability 1 − delta. The paper
fixes that probability at 0.9; here the steps shrink with √delta, as Chebyshev's inequality asks.

    count.py      section 2.1, Theorem 2.1    O(√k/eps · log N) words
    frequency.py  section 3.1, Theorem 3.1    the same
    rank.py       section 4, Theorem 4.1      log^1.5(1/(eps·√k)) times as many
    median.py     section 1.2                 the guarantee at all times together

The code uses the paper's symbols: n_i is the count at site i, `nbar` is n̄, the lower bound on n that starts a
round, and `step` is 1/p. At eps = delta = 0.01, k = 16 and n̄ = 1,000,000, a count has 1/p = 128 and a radius of 5,100.
A frequency has 1/p = 64, and a rank has blocks of b = 105 elements under a tree of height h = 9.
"""

from ..base import Protocol
from . import count, frequency, rank

PROTOCOLS = {
    "count": Protocol("randomized", count.CountSite, count.CountCoordinator),
    "frequency": Protocol("randomized", frequency.FrequencySite, frequency.FrequencyCoordinator),
    "rank": Protocol("randomized", rank.RankSite, rank.RankCoordinator),
}
