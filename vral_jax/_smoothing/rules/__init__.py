"""How each kind of kink is smoothed, a file for each. `table` lists them."""
