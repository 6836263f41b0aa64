"""Monte Carlo trials of estimators on a scene, against the Cramér-Rao bounds.

`runner` takes a scene through `variations`, has `workers` run the `trials` of each of the
`methods`, whose `scoring` is against the `truth`, and gathers `statistics` into a `result`.
"""
