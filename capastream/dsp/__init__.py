"""The mathematics, on plain arrays, with a package for each stage of the signal path.

Snapshots pass through `conditioning`, `covariance`, `subspace`, `doa` and `tracking` in that order.
`manifold` describes the array to them, and `simulation` makes snapshots up.
"""
