"""A site's disclosure rules at work: what is refused, what is blurred, and what is recorded. Internal."""
