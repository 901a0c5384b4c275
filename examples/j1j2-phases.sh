#!/bin/sh
# The J1-J2 square lattice: Neel order ends, and stripe order begins, with no order between.
set -e
orders=${1:-2..8}
ccmtui run j1j2-square --orders "$orders" --sweep j2=0:0.6:0.02 --out neel
ccmtui run j1j2-square-stripe --orders "$orders" --sweep j2=1:0.56:0.02 --out stripe
ccmtui plot neel --compare stripe --quantity m -o j1j2-phases.png
