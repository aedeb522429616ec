"""Small pieces that every layer uses: arrays, checks of options, records, wording. Internal."""
