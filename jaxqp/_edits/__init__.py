"""`SolvedQP`: edits of a solved problem, re-optimised from its factors."""
