"""Finding model states for a Hamiltonian, and writing each as an ordinary model."""

from ccmengine.states.candidates import (
    Candidate,
    StateSearch,
    job_in_state,
    named_apart,
    search_point,
    without_state,
)
from ccmengine.states.stretches import MOST_CANDIDATES, settings_for, with_candidates
