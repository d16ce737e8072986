"""The public calls on crystals: their options, their results and their tables."""
