"""The derivative of a default solve, by implicit differentiation at its fixed point."""
