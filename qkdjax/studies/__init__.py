"""The experiments, with one folder or file for each value of `+experiment=`. `registry` lists them."""
