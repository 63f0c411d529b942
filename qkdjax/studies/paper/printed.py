"""The numbers in the paper's results section, which the claims and the checks compare ours with."""

from typing import NamedTuple


class ByArchitecture(NamedTuple):
    """One number for each architecture, in the order of `wording.NAMES`."""

    pqc: float
    qkd: float
    hybrid: float


# Median availability on the long-haul network. The paper calls Hybrid's GOOSE availability essentially 1.
AVAILABILITY = {
    "goose": ByArchitecture(0.9969, 0.9990, 1.0),
    "pmu": ByArchitecture(0.9960, 0.9977, 0.9993),
}

# P(delay > bound) on metro, by architecture and traffic class.
EXCEEDANCE = {
    "pqc": {"goose": 0.22, "pmu": 0.32, "scada": 0.30, "m1": 0.33},
    "hybrid": {"goose": 0.15, "pmu": 0.13, "scada": 0.16, "m1": 0.15},
}

# Out-of-key probability at the 20 most stressed sites, by quantile.
OUT_OF_KEY = {
    0.5: ByArchitecture(5.0e-4, 2.6e-4, 3.1e-5),
    0.9: ByArchitecture(2.2e-3, 1.3e-3, 1.4e-4),
}

# Median LCoSec by network. The paper does not state its unit of output.
LCOSEC = {
    "metro": ByArchitecture(0.035, 0.093, 0.102),
    "distribution": ByArchitecture(0.020, 0.054, 0.061),
    "longhaul": ByArchitecture(0.044, 0.151, 0.156),
}

# Median equivalent annual cost on the long-haul network.
LONGHAUL_EAC = ByArchitecture(0.47e6, 1.5e6, 1.6e6)
