"""What every stage shares: the result types, flags, a ring buffer and Numba compilation."""
