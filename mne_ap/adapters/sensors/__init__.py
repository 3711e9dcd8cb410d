"""Which channels are fitted, where they are, and what was done to them."""
