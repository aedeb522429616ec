"""Finding, fetching and building CmdStan, running its programs, and the doctor. Internal."""
