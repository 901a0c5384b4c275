"""Product states and linear spin waves."""

from ccmengine.spinwaves.classical import ClassicalEnergy, classical_energy, state_energy
from ccmengine.spinwaves.flip_pairs import pair_below, pair_may_undercut_gap
from ccmengine.spinwaves.group_products import Partition, group_products, partitions
from ccmengine.spinwaves.magnons import SpinWaves, is_eigenstate, softer_momentum, spin_waves
from ccmengine.spinwaves.minima import (
    MOST_SITES,
    NEAR,
    TIED,
    Minimum,
    classical_minima,
    classical_optimum,
    lower_states,
)
from ccmengine.spinwaves.zone import minimise_over_zone, zone_grid
