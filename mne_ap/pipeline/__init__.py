"""A request in, records out: what the public functions run."""
