"""Sizes past which input is refused before anything is allocated. All are far above real use."""

FILE_BYTES = 100_000_000
NESTING = 64
SITES = 50_000
LINKS = 200_000
CLASSES = 64
FLOWS = 1_000_000  # pairs of a site and a site that carries its traffic
DAYS = 3_650
SEEDS = 10_000_000
REPLAYED_EVENTS = 500_000
SEGMENTS_PER_SEED = 20_000_000
SEGMENTS_PER_RUN = 2e12  # over all seeds and parameter points
STEPS_PER_RUN = 1e14  # site-seconds given to the step solver, over all seeds and parameter points
GRID_POINTS = 1_000_000
