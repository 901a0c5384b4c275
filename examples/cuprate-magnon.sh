#!/bin/sh
# The magnon of La2CuO4 along the zone boundary, in units of j. Ring exchange raises it at (pi, 0).
set -e
orders=${1:-2..6}
for jc in 0.42 0; do
    ccmtui run square-ring --orders "$orders" --set jc=$jc --path "pi/2,pi/2; pi,0" --out "ring-$jc"
done
ccmtui plot ring-0.42 --compare ring-0 --quantity spectrum -o cuprate-magnon.png
