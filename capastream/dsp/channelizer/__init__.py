"""Channelizer: cuts a band into frequency bins, and groups the bins into signals.

Input: snapshots, real or complex, with their rate; and a band, some channels, or "auto".
Output: a `BinWindow` each hop, with the frames of each signal's bins.
Method: a polyphase filter bank, with bins too narrow to squint, and an energy detector.
Reference: Harris, "Multirate Signal Processing for Communication Systems" (2004).
"""
