"""Source spaces, labels, conductors and the MRI."""
