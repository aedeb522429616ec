"""Files and frames to columns. Internal."""
