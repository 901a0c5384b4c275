#!/bin/sh
# From a crystal file to the neutron intensity of MnF2, beside linear spin-wave theory.
set -e
orders=${1:-2,4}
ccmtui import "$(dirname "$0")/MnF2.cif" --ion Mn=5/2 --bonds 2 > imported.toml
# Give the first site an easy axis along c. It spreads to the other one.
awk '{ print } /^spin/ && !done++ { print "d = -0.023" }' imported.toml > MnF2.toml
ccmtui run MnF2.toml --set j1=-0.056 --set j2=0.304 --orders "$orders" \
    --path "1,0,1/2; 1,0,0; 3/2,0,0; 3/2,0,1/2; 1,0,0" --path-points 20 --out MnF2
ccmtui plot MnF2 --width 0.4 -o mnf2-map.png
