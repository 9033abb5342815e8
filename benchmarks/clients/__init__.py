"""cbbgpu in the place of another solver, inside other libraries."""
