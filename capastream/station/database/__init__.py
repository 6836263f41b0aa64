"""The SQLite file of a history. Only `overview` needs NumPy, so that queries start at once."""
