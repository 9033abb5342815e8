"""The three kernel sets of a batch. Each holds the rows' state, and runs the rule and the two-loop recursion on it."""
