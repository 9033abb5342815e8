"""`minimize_batch` against loops and batched solvers, on many small problems."""
