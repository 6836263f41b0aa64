"""The array manifold: what a source in each direction looks like after whitening.

Input: an array's steering and noise models, and directions as direction cosines.
Output: unit steering vectors and their derivatives, beam power over a grid, and angles.
Method: a plane wave on a product grid separates into two small factors, which makes scans and fits
fast. Any other response is tabulated for the scan, and differentiated numerically for the fit.
Reference: Van Trees, "Optimum Array Processing" (2002).
"""
