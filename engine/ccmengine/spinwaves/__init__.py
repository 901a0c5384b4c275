"""Product states and linear spin waves."""

from ccmengine.spinwaves.classical import ClassicalEnergy, classical_energy, classical_optimum, state_energy
from ccmengine.spinwaves.descent import descend, polished, wave_starts
from ccmengine.spinwaves.flip_pairs import pair_below, pair_may_undercut_gap
from ccmengine.spinwaves.group_products import GroupProducts
from ccmengine.spinwaves.lower_states import LowerStates
from ccmengine.spinwaves.magnons import SpinWaves, is_eigenstate, softer_momentum, spin_waves
from ccmengine.spinwaves.partitions import Partition, partitions
