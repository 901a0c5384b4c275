#!/bin/sh
# The triangular lattice in a field: the Y state, the 1/3 plateau, the V state and saturation.
set -e
ccmtui phases triangular-field-plateau --orders "${1:-2,4,6}" --sweep h=0:5:0.2 --out field
ccmtui plot field --quantity moment_z -o triangular-plateau.png
