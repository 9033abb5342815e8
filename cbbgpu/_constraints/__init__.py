"""`constraints=`, by the safeguarded augmented Lagrangian method.

The source is algorithm 4.1 of Birgin and Martínez, Practical Augmented Lagrangian Methods for Constrained Optimization
(SIAM, 2014). `outer.py` follows its steps, and `lagrangian.py` is the function that each subproblem minimises. Their
lambda and mu are one vector of `multipliers` here, and their rho is a vector of `penalties`.

No Jacobian J is formed. Its transpose comes from each constraint's vjp, and J itself from differences (`survey.py`).
"""
