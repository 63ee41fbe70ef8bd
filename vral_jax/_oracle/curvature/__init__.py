"""Second derivatives of the measures."""
