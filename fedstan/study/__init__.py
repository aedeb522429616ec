"""The three steps of a study, for one model and mapped over many. Internal."""
