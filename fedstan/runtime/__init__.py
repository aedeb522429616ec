"""The machine that fedstan runs on: threads, workers, progress, files, the cache and clean-up. Internal."""
