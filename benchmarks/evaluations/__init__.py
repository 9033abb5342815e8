"""How many evaluations a solve takes."""
