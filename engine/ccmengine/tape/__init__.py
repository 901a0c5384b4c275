"""An operator compiled into flat arrays: the format, building, packing, passes, and storage."""

from ccmengine.tape.bloch_blocks import BlochBlocks, BlochTape, blocks_for
from ccmengine.tape.blocks import Blocks, Loop, TapeSize, block_count
from ccmengine.tape.builder import Builder
from ccmengine.tape.compiling import compile_bloch_passes, compile_building, compile_passes
from ccmengine.tape.format import count_terms
from ccmengine.tape.making import (
    LocalTapes,
    Progress,
    Tape,
    TapeMaker,
    bloch_memory,
    lane_memory,
    working_memory,
)
from ccmengine.tape.operators import Moves, Tables, bonds_of, contact_table, factor_values, tabulate
from ccmengine.tape.storage import TapeStore

__all__ = [
    "BlochBlocks",
    "BlochTape",
    "Blocks",
    "Builder",
    "LocalTapes",
    "Loop",
    "Moves",
    "Progress",
    "Tables",
    "Tape",
    "TapeMaker",
    "TapeSize",
    "TapeStore",
    "bloch_memory",
    "block_count",
    "blocks_for",
    "bonds_of",
    "compile_bloch_passes",
    "compile_building",
    "compile_passes",
    "contact_table",
    "count_terms",
    "factor_values",
    "lane_memory",
    "tabulate",
    "working_memory",
]
