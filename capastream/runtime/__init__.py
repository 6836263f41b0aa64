"""Blocks, flowgraphs and their ZeroMQ transport. Knows nothing of direction finding."""
