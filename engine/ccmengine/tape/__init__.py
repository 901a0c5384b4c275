"""An operator compiled into flat arrays, and passes over them. Read format.py first, and then builder.py."""

from ccmengine.tape.bloch import BlochBlocks, BlochTape, blocks_for
from ccmengine.tape.blocks import Blocks, Loop, TapeSize, block_count
from ccmengine.tape.builder import Builder, Cores
from ccmengine.tape.format import count_terms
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
from ccmengine.tape.spectators import add_flips, contact_table
from ccmengine.tape.storage import TapeStore
