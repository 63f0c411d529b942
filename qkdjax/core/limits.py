"""Sizes past which input is refused before anything is allocated. All are far above real use.

docs/inputs.md lists them for users.
"""

FILE_BYTES = 100_000_000  # of one input file
NESTING = 64  # levels within a file
SITES = 50_000
LINKS = 200_000
CLASSES = 64  # of traffic
FLOWS = 1_000_000  # pairs of a site and a site that carries its traffic
DAYS = 3_650  # of a run
SEEDS = 10_000_000
REPLAYED_EVENTS = 500_000  # from one file, over all links
SEGMENTS_PER_SEED = 20_000_000
SEGMENTS_PER_RUN = 2e12  # over all seeds and parameter points
STEPS_PER_RUN = 1e14  # site-seconds given to the step solver, over all seeds and parameter points
GRID_POINTS = 1_000_000
EVENT_KINDS = 32  # under `disturbances.events`
LOSSY_KINDS = 3  # of those, with a `loss_db`; each doubles the states of a chain in the rate table
