"""The fixed words of a point's `doubt`, which say why the row may not describe the ground state."""

ABOVE_CLASSICAL = "above-classical"
ABOVE_PRODUCT = "above-product"
NO_CLUSTERS = "no-clusters"
ORDER_LOST = "order-lost"
PAST_BIFURCATION = "past-bifurcation"
UNPHYSICAL_M = "unphysical-m"
NEGATIVE_GAP = "negative-gap"
COMPLEX_ENERGY = "complex-energy"
NO_MINIMUM = "no-minimum"
GAP_CLOSED = "gap-closed"

# Each completes a sentence that begins with the row's scheme, as in "LSUB6 ...".
MEANINGS = {
    ABOVE_CLASSICAL: "lies above the energy of a classical state, so it is not the ground state",
    ABOVE_PRODUCT: "lies above the energy of a product of small groups, so it is not the ground state",
    NO_CLUSTERS: "retains no cluster that H creates, so it is only the classical state",
    ORDER_LOST: "is on a branch whose M has passed through zero",
    PAST_BIFURCATION: "is past a point where a branch of lower symmetry splits off",
    UNPHYSICAL_M: "has a magnetisation outside its physical range",
    NEGATIVE_GAP: "has an excitation of negative energy, so another state lies lower",
    COMPLEX_ENERGY: "has an energy with an imaginary part",
    NO_MINIMUM: "is not at a minimum of the energy in the optimised parameters",
    GAP_CLOSED: "lies beyond the point where the extrapolated gap closes, so another phase has begun",
}


def barring_doubts(doubt: str) -> list[str]:
    """The words that keep a row out of the fits.

    A series may begin above a product state and end below it, and a closed gap is itself read from the fits.
    """
    return [word for word in doubt.split() if word not in (ABOVE_PRODUCT, GAP_CLOSED)]


def least_order(dimension: int) -> float:
    """M below this has passed through zero. A chain's singlet phases give values on either side of it."""
    return -0.1 if dimension == 1 else -1e-3
