"""The claims of figure 3: the out-of-key probability at the 20 most stressed sites."""

from collections.abc import Iterator

from qkdjax.core.wording import NAMES
from qkdjax.studies.paper import printed, rule
from qkdjax.studies.paper.rule import LEVEL_USED, PQC_SET, PQC_USED, Basis, Bootstrap, Claim, Evidence


def claims(evidence: Evidence) -> Iterator[Claim]:
    """Yield the claims about the median and the 90th percentile, taken over all runs and stressed sites."""
    # A run's sites share its seed, so they are resampled together.
    by_run = evidence.tables["stressed"].pivot(index="run", columns="rank", values=list(NAMES))
    samples = {arch: Bootstrap(by_run[arch].to_numpy()) for arch in NAMES}

    for level, figures in printed.OUT_OF_KEY.items():
        subject = f"Out-of-key probability at the 20 stressed sites, {100 * level:g}th percentile"
        quantiles = [samples[arch].quantile(level) for arch in NAMES]
        for arch, paper, ours in zip(NAMES, figures, quantiles, strict=True):
            yield evidence.number(f"{subject}, {NAMES[arch]}", paper, rule.span(ours), _basis(arch, level))
        yield Claim(
            f"{subject}: falls in the order {rule.ORDER}",
            paper=" / ".join(rule.text(paper) for paper in figures),
            ours=rule.listed(quantiles),
            tests=rule.rising(reversed(quantiles)),
            basis=PQC_USED,
        )

    printed_tail = printed.OUT_OF_KEY[0.9]
    yield evidence.number(
        "Hybrid tightens that tail tenfold: its 90th percentile over QKD-only's",
        paper=printed_tail.hybrid / printed_tail.qkd,
        ours=rule.span(samples["hybrid"].quantile(0.9) / samples["qkd"].quantile(0.9)),
        basis=LEVEL_USED,
    )


def _basis(architecture: str, level: float) -> Basis:
    """Return how far a quantile counts as evidence. PQC-only's median is our default `pqc.unavailability`."""
    if architecture != "pqc":
        return LEVEL_USED
    if level == 0.5:
        return PQC_SET
    return PQC_USED
