"""What a fit gives back: ``DipoleFit``, its tables, estimates and files."""
