"""`minimize_batch`: many independent problems, each with its own L-BFGS, advanced by one call of the objective."""
