"""Playing episodes, their seeds, and the statistics of their returns."""
