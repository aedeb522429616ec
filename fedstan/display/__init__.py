"""Text, plots and the report, from the findings that a result hands over. Internal."""
