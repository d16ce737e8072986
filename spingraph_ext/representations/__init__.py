"""What a structure's symmetry implies, on arrays: irreps with their standard labels, allowed tensors, and domains."""
