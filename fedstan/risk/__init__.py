"""From a score to absolute risks, and the measures that check them at a site."""
