"""From updates to the rows of a history: tracks, emitters, fixes, faults and listening times."""
