"""The fused CPU kernel set, on Numba."""
