"""What is read off a solved ket and bra."""
