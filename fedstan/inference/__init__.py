"""Target, source, combination and intervals: arrays in, arrays out. Internal."""
