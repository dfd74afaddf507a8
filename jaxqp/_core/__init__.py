"""One loop, one refinement and one verdict. They know a problem by its products and a factor."""
