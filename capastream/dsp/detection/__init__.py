"""Detection: decides which sources a window holds, and describes them.

Input: a `Subspace`, and the last window's model.
Output: a `Detection` for each source, with its error bars; the flags; and a spectrum.
Method: stepwise model selection on a budget of fit evaluations. A source must pass a generalised
likelihood ratio test (GLRT), normalised by the clutter round it (CFAR).
Reference: Ottersten, Viberg, Stoica and Nehorai, "Exact and large sample maximum likelihood
techniques for parameter estimation and detection in array processing" (1993).
"""
