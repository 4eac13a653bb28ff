"""Says where an agent falls short of the upper bound: at which steps, in which states, and for what cause."""
