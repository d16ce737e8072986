"""The ideal crystal behind a defect cell, a slab or a relaxed cell, and its magnetic orders on the given atoms."""
