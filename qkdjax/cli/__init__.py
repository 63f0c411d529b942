"""The command line. Only its `hydra` package knows Hydra."""
