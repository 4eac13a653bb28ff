"""For each family of problems, one record: its agents, how its ceilings are found, and how its luck is read."""
