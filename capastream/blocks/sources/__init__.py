"""Blocks with no input: the emulator, files, pipes and sockets."""
