"""The benchmark behind `cbbgpu bench`."""
