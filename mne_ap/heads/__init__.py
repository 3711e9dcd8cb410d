"""Head models: the template, its coregistration, and overlapping spheres."""
