"""From MNE objects to whitened arrays. Every check of the input lives here."""
