"""What follows from a model's values: energies, order, tables and exports."""
