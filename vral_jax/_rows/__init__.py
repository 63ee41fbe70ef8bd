"""Reading samples: the only loops over rows and draws."""
