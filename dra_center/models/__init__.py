"""The center's half of each model: from replies to the next task, or to the tables."""
