# IEEE 123-node feeder: a tiered tree.
name: distribution
