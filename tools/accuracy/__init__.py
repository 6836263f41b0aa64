"""Errors against the Cramér-Rao bound."""
