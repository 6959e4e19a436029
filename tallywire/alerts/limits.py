"""The times of alerts, each with its reason. docs/alerts.md describes them."""

PAUSE_SECONDS = 0.1  # between two rounds, so that a busy metric costs the coordinator ten of them a second at most
RATE_SECONDS = 0.5  # between two looks at a rate, which changes with time alone
UNSURE_SECONDS = 10.0  # before a rule is said to be unsure; a value that merely crosses its threshold takes less
RETRY_SECONDS = 0.5  # between attempts to reach a lost coordinator, so that a rule still fires within a second
