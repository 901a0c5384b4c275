"""The size, memory and time of an order, before it is solved."""
