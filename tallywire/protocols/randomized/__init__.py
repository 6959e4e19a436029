"""`randomized`: the protocols of Huang, Yi and Zhang (arXiv 1108.3413), as the paper gives them."""
