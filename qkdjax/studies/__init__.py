"""One folder or file for each `+experiment=`. `registry` lists them."""
