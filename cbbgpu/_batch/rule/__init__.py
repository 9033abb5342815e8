"""What happens to one row between two calls of the objective. It is written once, for all three kernel sets.

The same functions run on whole arrays, are compiled by Numba for one row, and are traced into CUDA C++. So they use
only operators, `abs` and the words of `_solver/stopping/words.py`, and they choose with `where` and never with `if`.
"""
