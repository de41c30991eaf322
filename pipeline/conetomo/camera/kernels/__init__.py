"""The kernels of the camera's physics. Lengths are in mm, and energies in keV."""
