"""The parametric step that edits, paths and sensitivity share."""
