"""A model of the CUDA kernels' share of the memory bandwidth, from their machine code."""
