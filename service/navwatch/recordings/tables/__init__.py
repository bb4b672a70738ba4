"""Tables of text, and the mappings that say what their columns are."""
