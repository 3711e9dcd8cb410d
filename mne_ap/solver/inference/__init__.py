"""What the data support: noise level, ties and the number of sources."""
