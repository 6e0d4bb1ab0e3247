"""Private. What a kernel is, and the parts that the kernels of all targets share."""
