"""The processes that work on a run: admitting, starting, supervising and stopping them."""
