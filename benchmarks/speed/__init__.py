"""How long a solve takes, and how much of that is the solver's own."""
