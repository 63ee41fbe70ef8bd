"""The default schedule, which steers by each step's verdict."""
