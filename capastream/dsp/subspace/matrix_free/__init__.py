"""The matrix-free solver for a sliding window on a large array. It decides no source."""
