"""The fused CUDA kernel set, on CuPy. Each pass is the `.cu` file of its name."""
