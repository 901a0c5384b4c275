"""How the points of one order are reached.

The ket equations have many roots, and the right one is joined to the Ising limit, where the model state is exact. So
no point is solved from nothing. Each is reached by following that branch, and has no values if a fold comes first.

1. One point is reached from the Ising limit (`first_point`). On a long tape a lower order makes that journey instead.
2. From there a leg runs outwards on either side, along the swept parameter (`legs`, whose `solve_sweep` is the loop).
3. On a leg, each point is reached from the one before. `fixed_state` tracks the branch, and on a long tape solves the
   coming points in batches. `optimised_state` follows a minimum of the energy in the model state's angles.

Every step is kept in the order's checkpoint, so that a stopped run goes on from there.
"""
