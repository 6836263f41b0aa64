"""From tracks and snapshots to each source's waveform.

`trajectory` gives a track's steering vectors over time, `separation` the beamformer's weights,
`subbands` the same for one signal in a band, and `audio` demodulates the result.
"""
