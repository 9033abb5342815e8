"""Scripts that measure cbbgpu. Run them from the top of the checkout, as `python -m benchmarks.NAME`."""
