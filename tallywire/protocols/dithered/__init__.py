"""`dithered`: the paper's three problems, with random phases in place of coins, and exponential tails."""
