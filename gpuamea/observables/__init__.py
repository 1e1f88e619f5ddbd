"""From a problem to questions about its system, and from the answers to physics."""
