"""The parts of the `optimize` experiment."""
