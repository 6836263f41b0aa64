"""The whole band: sources that are wide in frequency, and many signals side by side.

Input: snapshots, real or complex, with their rate; and a band, some channels, or "auto".
Output: detections, each with its own frequency and bandwidth.
Method: one filter bank cuts the band into bins too narrow to squint. Each bin gives its leading
eigenvectors, and one weighted subspace fit spans a signal's bins, each with its own steering.
Reference: Viberg and Ottersten, "Sensor array processing based on subspace fitting", 1991.
"""
