#!/bin/sh
# The square bilayer from both sides: the gap of the dimers closes, and Neel order sets in.
set -e
ccmtui run bilayer --orders "${1:-2..8}" --sweep j=0.7:0.34:0.03 --out neel
ccmtui run bilayer-dimers --orders "${1:-2,3,4,5}" --sweep j=0.1:0.42:0.02 --out dimers
ccmtui plot neel --compare dimers --quantity m,gap -o bilayer.png
