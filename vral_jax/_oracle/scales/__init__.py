"""The natural size of each variable, measure and kink."""
