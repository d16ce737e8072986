"""What follows from a model's values: energies, lowest states, ordering temperatures and magnons."""
