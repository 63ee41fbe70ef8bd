"""The schedules of the paper, which are fixed in advance."""
