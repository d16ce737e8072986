"""A model as text: its tables, its stored form, and the files of other programs."""
