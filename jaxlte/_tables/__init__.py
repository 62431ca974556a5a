"""The one reader of text tables: from lines to a pandas frame, and from its cells to numbers."""
