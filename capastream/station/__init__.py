"""What a monitoring station keeps and does: its history, its alerts and its captures.

The blocks run in that order after the tracker. Each writes on a thread of its own.
"""
