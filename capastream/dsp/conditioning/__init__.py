"""Conditioning: from a front end's channels to the plain field at the nodes.

Input: (snapshots, channels) as the radio gave them.
Output: (snapshots, nodes) in one frequency channel, and a list of the samples that clipped.
Method: reorder, conjugate and divide by the calibrated gains; then shift, low-pass filter and
decimate, as a digital downconverter does.
Reference: Crochiere and Rabiner, "Multirate Digital Signal Processing" (1983).
"""
