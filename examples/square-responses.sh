#!/bin/sh
# The spin stiffness and the transverse susceptibility of the square lattice, against 1/m.
set -e
orders=${1:-2..8}
ccmtui run square --orders "$orders" --measure stiffness,susceptibility --out responses
ccmtui plot responses --quantity stiffness_x:order -o square-stiffness.png
ccmtui plot responses --quantity susceptibility:order -o square-susceptibility.png
