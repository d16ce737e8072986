"""Named parent groups: their databases, their placement in a crystal, and their stored form."""
