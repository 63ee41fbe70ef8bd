"""Float64 inside a solve, whatever `jax_enable_x64` is around it."""
