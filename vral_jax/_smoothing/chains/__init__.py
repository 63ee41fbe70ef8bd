"""Finding the chains of steps that make a piecewise function of one number at a time."""
