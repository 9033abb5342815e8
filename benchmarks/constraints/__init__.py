"""`minimize` with constraints: against other solvers, in other units, on CUTEst, and where there is no answer."""
