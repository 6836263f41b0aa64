"""The paper's figures, and its Algorithm 1 as printed."""
