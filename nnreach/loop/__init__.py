"""The closed loop: its step graph, and what reads it."""
