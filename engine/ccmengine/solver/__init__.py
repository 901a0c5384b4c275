"""The ket and bra equations, Newton's and Anderson's iterations for them, and continuation along a branch."""
