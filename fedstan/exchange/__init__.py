"""What travels between sites: schemas, saving and loading, disclosure rules. Internal."""
