#!/bin/sh
# The magnetisation curve of the triangular lattice, from the Y and V states. Both pass into the 1/3 plateau.
set -e
orders=${1:-4,6}
ccmtui run triangular-field-y --orders "$orders" --sweep h=0:1.8:0.1 --out y-state
ccmtui run triangular-field-v --orders "$orders" --sweep h=1.8:4.6:0.1 --out v-state
ccmtui plot y-state --compare v-state --quantity moment_z -o triangular-plateau.png
