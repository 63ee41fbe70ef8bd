"""What a solver must offer, and the one loop that runs it."""
