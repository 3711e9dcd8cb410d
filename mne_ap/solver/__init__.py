"""The fitting itself: arrays in, arrays out, and no knowledge of MNE."""
