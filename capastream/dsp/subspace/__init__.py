"""Subspace: splits a window into signal and noise.

Input: a `Window`.
Output: a `Subspace`, with the whitened eigenvectors above the noise and their eigenvalues.
Method: a direct eigendecomposition of a small matrix, or block Lanczos steps that start from the
last window's answer. Strong sources that move are followed in summaries of the sub-windows.
Eigenvalues are counted against the Tracy-Widom edge of white noise, after factor analysis has
learned any noise that is uneven or correlated. Beams look under that edge.
References: Golub and Van Loan, "Matrix Computations"; Johnstone, "On the distribution of the
largest eigenvalue in principal components analysis" (2001).
"""
