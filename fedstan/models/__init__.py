"""The objectives: their declarations, their arrays and their compiled kernels. Internal."""
