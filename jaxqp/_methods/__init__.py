"""The six methods, a folder each, whose `method.py` is the algorithm. `base.py` is the contract."""
