"""What decides to stop: the convergence test and its probes, the budgets, and the signs of a stall."""
