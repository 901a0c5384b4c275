"""An operator compiled into flat arrays: the format, building, packing, passes, and storage."""

from ccmengine.tape.bloch_blocks import BlochBlocks, BlochTape, blocks_for
from ccmengine.tape.blocks import Blocks, Loop, TapeSize
from ccmengine.tape.builder import Builder
from ccmengine.tape.contacts import add_flips, contact_table
from ccmengine.tape.format import count_terms
from ccmengine.tape.layout import Cores, block_count
from ccmengine.tape.maker import (
    LocalTapes,
    Progress,
    Tape,
    TapeMaker,
    bloch_memory,
    lane_memory,
    working_memory,
)
from ccmengine.tape.operators import READS, Moves, Tables, bonds_of, tabulate
from ccmengine.tape.precompilation import (
    compile_bloch_passes,
    compile_building,
    compile_lists,
    compile_passes,
)
from ccmengine.tape.storage import TapeStore
