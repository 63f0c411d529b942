"""Which entry of the rate table stands for which state, and how a change of a lane's entries is packed.

`model.rates.rate_table` builds the table in the order of `model.entries`. The sampler never sees
the rates, only the entries' numbers.
"""

from typing import NamedTuple

from qkdjax.model.topology import Topology
from qkdjax.sampling.arrays import Rows
from qkdjax.sampling.packing import Packing, on_code


class EntryNumbers(NamedTuple):
    """Where each part of the rate table begins. Its first entries are the undisturbed pools, in order.

    A disturbed chain is in one numbered *state*, which has an entry for each *side*: each of the one or
    two pools that the chain feeds. The states are each condition in each loss state, and then
    each chain when it is down.
    """

    sides: int
    loss_states: int
    first_down_state: int
    first_state_entry: int
    first_burst_entry: int  # a burst has one for each draw of its site
    first_detour_entry: int  # a detour has one for each of its parts
    last_entry: int  # all zeros

    @classmethod
    def of(cls, topology: Topology) -> "EntryNumbers":
        parts = topology.entry_slices
        return cls(
            sides=topology.chain_pools.shape[1],
            loss_states=topology.loss_states,
            first_down_state=topology.loss_states * len(topology.condition_chain),
            first_state_entry=parts.conditions.start,
            first_burst_entry=parts.bursts.start,
            first_detour_entry=parts.detours.start,
            last_entry=parts.nothing.start,
        )

    def up_state(self, condition: Rows, loss_state: Rows) -> Rows:
        """Return the state of a chain that is up, in a condition."""
        return self.loss_states * condition + loss_state

    def down_state(self, chain: Rows) -> Rows:
        """Return the state of a chain that is down."""
        return self.first_down_state + chain


class Changes(NamedTuple):
    """How the changes to a study's lanes are packed.

    A *change* is a switch whose item is an entry: it adds that entry to a lane's rates, or takes it away.
    Packed, its owner is the lane. Sorting the packed changes therefore gives each lane's timeline.
    """

    pools: int
    entries: EntryNumbers
    packing: Packing

    @classmethod
    def of(cls, topology: Topology, end_s: int) -> "Changes":
        entries = EntryNumbers.of(topology)
        packing = Packing(time_bits=end_s.bit_length(), code_bits=on_code(entries.last_entry).bit_length())
        return cls(topology.pools, entries, packing)

    @property
    def nothing(self) -> int:
        """The change that adds only zeros. It is the largest, so it sorts last within its second."""
        return on_code(self.entries.last_entry)

    @property
    def most_seeds(self) -> int:
        """The most seeds whose lanes fit. Two owners are spare, for the end of the last lane and padding."""
        return (self.packing.owners - 2) // self.pools

    def first_lane(self, seed: Rows) -> Rows:
        """Return the lane of pool 0 under `seed`, which is the seed's place among those drawn."""
        return seed * self.pools

    def lane(self, seed: Rows, pool: Rows) -> Rows:
        return self.first_lane(seed) + pool
