#!/bin/sh
# The pitch of the spiral on the anisotropic triangular lattice, against the coupling along its chains.
set -e
orders=${1:-2..6}
ccmtui run triangular-spiral --orders "$orders" --sweep kappa=0.8:2.4:0.1 --out spiral
ccmtui plot spiral --quantity alpha -o spiral-pitch.png
