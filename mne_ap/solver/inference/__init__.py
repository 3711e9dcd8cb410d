"""What the data support: noise level, prior, source count and posterior."""
