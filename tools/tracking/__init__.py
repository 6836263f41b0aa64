"""The tracker beside Stone Soup's."""
