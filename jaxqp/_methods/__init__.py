"""One file per algorithm, each a loop over one problem."""
