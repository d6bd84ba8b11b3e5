"""How sets are represented, and their algebra. Nothing here solves anything."""
