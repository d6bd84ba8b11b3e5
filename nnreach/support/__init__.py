"""Argument checks, files and terminal text, which know nothing of reachability."""
