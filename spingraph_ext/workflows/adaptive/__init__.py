"""The adaptive search: from the runs so far, which candidates to calculate next and whether to stop."""
