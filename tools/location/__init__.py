"""How well `locate` places transmitters."""
