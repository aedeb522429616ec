# devtools, pak and remotes run this in the clone before they build the package.
source(file.path("tools", "bundle.R"))
bundle("..", file.path("inst", "python"))
