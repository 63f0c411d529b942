"""All that imports Hydra or OmegaConf: arguments, config files, interpolations and launchers."""
