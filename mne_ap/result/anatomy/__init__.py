"""Where in the brain a dipole is: MRI and MNI coordinates, and regions."""
