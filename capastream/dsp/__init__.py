"""The mathematics, on plain arrays: no sockets and no threads."""
