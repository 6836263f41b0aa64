"""Alert rules, and the delivery of what they raise."""
