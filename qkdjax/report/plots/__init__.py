"""The figures of the main job and of `check`, each made from plain tables."""
