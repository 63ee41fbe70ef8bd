"""Four solves on the default device and on the CPU, with their answers compared."""
