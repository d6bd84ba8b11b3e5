"""The search for loops of any kind: sound enclosures on boxes of initial states, halved by blame."""
