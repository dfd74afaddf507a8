"""`trace`: the iterates of a run, and their plot."""
